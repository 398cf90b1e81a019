"""A second file joined by subject, and allocations as a file."""

import json
from hashlib import sha256
from pathlib import Path

import pytest
from typer.testing import CliRunner

from stagewise.cli import app
from tests.support.files import DAYS, adtte, codes
from tests.support.service import ok, refused

FOLDER = Path(__file__).parent / "files/arm-only-in-adsl"
WITH_ARMS = adtte(("a", "03-01", 0, "04-01", 1), ("b", "03-01", 1, "03-01", 1))
BARE = WITH_ARMS.replace("TRT01P,", "").replace("control,", "")
ADSL = "USUBJID,TRT01P\na,control\nb,experimental\n"


@pytest.fixture
def join(stateless):
    def post(main, adsl, mapping=None):
        data = {"design": json.dumps(DAYS), "mapping": json.dumps(mapping or {})}
        return stateless.post(
            "/v1/conversions", data=data, files={"file": main.encode(), "adsl": adsl.encode()}
        )

    return post


def arms(conversion):
    return {patient["id"]: patient.get("arm") for patient in conversion["patients"]}


def test_the_arm_only_in_the_adsl(tmp_path):
    command = ["analyze", str(FOLDER / "design.json"), str(FOLDER / "input.csv"), "--json"]
    [line] = CliRunner().invoke(app, command).stderr.splitlines()
    assert "No arm column was found" in line
    command += ["--adsl", str(FOLDER / "adsl.csv"), "--report", str(tmp_path / "report.html")]
    [stage] = json.loads(CliRunner().invoke(app, command).stdout)["stages"]
    # Computed in R.
    assert (stage["statistic"], stage["p_value"]) == pytest.approx((5.1258, 0.077081), abs=5e-5)
    for name in ("input.csv", "adsl.csv"):
        assert sha256((FOLDER / name).read_bytes()).hexdigest() in (tmp_path / "report.html").read_text()


def test_entry_strata_and_flags_come_from_the_adsl(join, convert):
    main = BARE.replace("STARTDT,", "").replace("2025-01-01,", "")
    adsl = "SUBJID,TRT01P,RANDDT,REGION,ITTFL\na,control,2025-01-05,EU,Y\nb,control,2025-01-06,US,N\n"
    mapping = {"entry": "RANDDT", "strata": ["REGION"], "keep": {"ITTFL": ["Y"]}}
    mapping = refused(join(main, adsl, mapping), 422)["mapping"]
    [patient] = ok(join(main, adsl, mapping))["patients"]
    assert (patient["arm"], patient["entry"], patient["stratum"]) == ("control", "2025-01-05", "eu")
    [fault] = refused(join(main, adsl.replace("2025-01-05", "soon"), mapping), 422)["errors"]
    assert (fault["pointer"], fault["row"], fault["column"]) == ("/adsl", 2, "RANDDT")
    assert "no_arm_column" in codes(convert(BARE))


def test_subjects_in_one_file_only(join):
    adsl = ADSL.replace("b,", "c,")
    problem = refused(join(BARE, adsl), 422)
    assert problem["errors"][0]["patient"] == "b"
    found = ok(join(BARE, adsl, problem["mapping"]))
    assert (arms(found), found["report"]["rows_left_out"]) == ({"a": "control"}, {"not in the ADSL": 2})
    assert {"not_in_adsl", "only_in_adsl"} <= codes(found)
    assert arms(ok(join(BARE, adsl, {"adsl": {"unmatched": "keep"}}))) == {"a": "control", "b": None}
    assert "no subject in common" in refused(join(BARE, "USUBJID,ARM\nx,control\n"), 422)["detail"]


def test_repeated_subjects(join):
    assert "adsl_repeated_rows" in codes(ok(join(BARE, ADSL + "a,control\n")))
    [fault] = refused(join(BARE, ADSL + "a,experimental\n"), 422)["errors"]
    assert (fault["pointer"], fault["row"], fault["patient"]) == ("/adsl", 4, "a")


def test_columns_that_disagree(join):
    [fault] = refused(join(WITH_ARMS, ADSL), 422)["errors"]
    assert (fault["patient"], fault["column"]) == ("b", "TRT01P")
    for prefer, arm in (("adsl", "experimental"), ("file", "control")):
        found = ok(join(WITH_ARMS, ADSL, {"adsl": {"prefer": prefer}}))
        assert (arms(found)["b"], "adsl_disagrees" in codes(found)) == (arm, True)
    assert "adsl_disagrees" in codes(ok(join(WITH_ARMS.replace("TRT01P", "TRTP"), ADSL)))
    assert "adsl_filled_blanks" in codes(ok(join(WITH_ARMS.replace("control", ""), ADSL)))
    assert "adsl_disagrees" not in codes(ok(join(BARE, "USUBJID,STARTDT\na,01JAN2025\nb,1 Jan 2025\n")))


def test_an_import_records_both_files_and_its_key_covers_both(service):
    trial = service.trial(DAYS)

    def send(adsl):
        files = {"file": ("adtte.csv", BARE.encode()), "adsl": ("adsl.csv", adsl.encode())}
        return service.feed.post(f"{trial}/imports", files=files, headers={"Idempotency-Key": "one"})

    digest = sha256(ADSL.encode()).hexdigest()
    assert ok(send(ADSL))["report"]["adsl"]["sha256"] == digest
    details = service.changes(trial)[-1]["details"]
    assert (details["adsl_file"], details["adsl_sha256"], details["arms_set"]) == ("adsl.csv", digest, 2)
    assert send(ADSL).headers["Idempotent-Replayed"] == "true"
    assert "another request" in refused(send(ADSL.replace("experimental", "control")), 422)["detail"]


def test_allocations_as_a_file(service):
    trial = service.trial(DAYS, mapping={"arms": {"A": "control", "B": "experimental"}})
    ok(service.feed.post(f"{trial}/imports", files={"file": BARE.encode()}))

    def send(client, text, **data):
        return client.post(f"{trial}/allocations/imports", files={"file": text.encode()}, data=data)

    text, trail = "id,arm\na,A\nb,B\nc,B\nd,\n", service.changes(trial)
    rehearsal = ok(send(service.feed, text, dry_run="true"))
    assert (rehearsal["received"], rehearsal["awaiting_patient"]) == (3, ["c"])
    assert rehearsal["rows_left_out"] == {"no arm": 1}
    refused(send(service.feed, text + "a,B\n"), 422)
    refused(send(service.feed, text, mapping='{"unit": "days"}'), 422)
    assert service.changes(trial) == trail
    assert ok(send(service.feed, text)) == rehearsal | {"dry_run": False}
    assert service.changes(trial)[-1]["details"]["sha256"] == sha256(text.encode()).hexdigest()
    assert ok(service.statistician.get(f"{trial}/patients/b"))["arm"] == "experimental"

    # A blinded key cannot tell a right guess from a wrong one.
    right, wrong = (ok(send(service.feed, f"id,arm\na,{code}\n", dry_run="true")) for code in "AB")
    assert right | {"sha256": ""} == wrong | {"sha256": ""}
    told = ok(send(service.statistician, "id,arm\na,B\n", dry_run="true"))
    assert [warning["code"] for warning in told["warnings"]] == ["arm_changed"]
