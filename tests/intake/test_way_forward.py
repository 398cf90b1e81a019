"""One refusal says all that is wrong, and what it proposes works when pasted."""

import json

import pytest
from typer.testing import CliRunner

from stagewise.cli import app
from tests.support.files import DAYS, WIDE, adtte
from tests.support.service import ok, refused
from tests.support.shared import shared

TANGLED = "SUBJID,TRT01P,PARAMCD,AVAL,CNSR\n" + "".join(
    f"{i},{'Drug' if i % 2 else 'Placebo'},{code},{days + i},0\n"
    for i in range(8)
    for code, days in (("PFSINV", 100), ("OVS", 300))
)


def pasted(convert, content, mapping=None, design=DAYS):
    problem = refused(convert.post(content, mapping, design), 422)
    return problem, convert(content, problem["mapping"], problem.get("design", design))


def test_four_faults_that_hide_one_another_come_at_once(convert):
    problem, found = pasted(convert, TANGLED)
    assert problem["mapping"] == {
        "id": "SUBJID",
        "arms": {"Placebo": "control", "Drug": "experimental"},
        "codes": {"PFSINV": "PFS", "OVS": "OS"},
        "unit": "days",
    }
    told = " ".join(fault["message"] for fault in problem["errors"])
    assert all(text in told for text in ("lacks USUBJID", "no arm 'Placebo'", "parameter PFS, OS", "unit of"))
    assert any("cannot show which arm is which" in note for note in problem["notes"])
    assert found["report"]["events"] == {"PFS": 8, "OS": 8}
    assert "8 patients; events: 8 PFS, 8 OS" in problem["notes"][-1]


def test_the_proposal_does_not_claim_to_work_when_a_cell_is_wrong(convert):
    problem = refused(convert.post(TANGLED.replace("100,0", "soon,0")), 422)
    assert "Faults remain" in problem["notes"][-1]
    assert [fault["row"] for fault in problem["errors"] if "'soon'" in fault["message"]] == [2]


def test_misspelt_columns_are_mended_and_the_rest_of_the_mapping_kept(convert):
    content = "id,arm,entry_dt,seen,died_\n1,control,2025-01-01,2025-03-01,2025-03-01\n"
    problem, found = pasted(convert, content, WIDE)
    assert [fault["column"] for fault in problem["errors"]] == ["entry", "died"]
    assert found["patients"][0]["transitions"] == [{"to": "dead", "date": "2025-03-01"}]


@pytest.mark.parametrize(
    "content",
    [
        "Patient,Group,PFS_days,PFS_event,OS_days,OS_event\n1,control,31,1,59,1\n",
        "Subject ID,Arm,Randomised,Progression date,Death date,Last contact\n"
        "1,control,2025-01-01,2025-02-01,2025-03-01,2025-03-01\n",
    ],
)
def test_a_table_of_one_row_a_patient_gets_a_mapping(convert, content):
    [patient] = pasted(convert, content)[1]["patients"]
    assert (patient["arm"], [move["to"] for move in patient["transitions"]]) == (
        "control",
        ["progressed", "dead"],
    )


def test_one_cause_is_one_fault(convert):
    content = adtte(*((i, f"13-{i + 10}", 0, "04-01", 1) for i in range(40)))
    [fault] = convert.errors(content)
    assert (fault["count"], fault["rows"], fault["column"]) == (40, list(range(2, 22, 2)), "ADT")
    assert "'2025-13-11'" in fault["message"]


def test_the_design_and_the_mapping_are_judged_together(convert):
    faults = convert.errors(TANGLED, {"unit": "eons"}, {"time_unit": "ages"})
    assert [fault["pointer"] for fault in faults] == ["/design/time_unit", "/mapping/unit"]
    faults = convert.errors(TANGLED, {"layout": "wide", "codes": {"x": "nowhere"}})
    assert [fault["pointer"] for fault in faults] == ["/mapping/id", "/mapping/states", "/mapping/codes/x"]


@pytest.mark.parametrize(
    ("name", "patients"),
    # Of CDISC's three arms, placebo has 86 patients and each dose 84.
    [("udca_adtte.csv", 170), ("udca_adtte.sas7bdat", 170), ("cdisc/adtte_onco.csv", 170)]
    + [(f"cdisc/adtte{end}", 170) for end in (".xpt", "_v1_0.json", "_v1_1.json", "_v1_1.ndjson")],
)
def test_every_public_adtte_gives_a_result_at_the_second_try(tmp_path, name, patients):
    design, mapping = tmp_path / "design.json", tmp_path / "mapping.json"
    design.write_text(json.dumps(DAYS))
    command = ["analyze", str(design), str(shared(f"data/{name}")), "--json"]
    lines = CliRunner().invoke(app, command).stderr.splitlines()
    mapping.write_text(lines[-1])
    if "Use this design:" in lines:
        design.write_text(lines[-3])
    assert [code.lower() for code, arm in json.loads(lines[-1])["arms"].items() if arm == "control"] == [
        "placebo"
    ]
    [stage] = json.loads(CliRunner().invoke(app, [*command, "--mapping", str(mapping)]).stdout)["stages"]
    assert stage["patients"] == patients


def test_a_blinded_key_learns_nothing_of_the_saved_arms(service):
    """Two trials that differ only in what A and B mean must answer alike."""
    keys = [{"A": "control", "B": "experimental"}, {"A": "experimental", "B": "control"}]
    trials = [service.trial(DAYS, mapping={"arms": arms}) for arms in keys]
    coded = adtte(("a", "03-01", 0, "04-01", 1)).replace("control", "A")
    renamed = coded.replace("PFS", "PFSINV")
    new_code = coded + coded.replace("a,A", "c,C").partition("\n")[2]

    def send(trial, text, mapping=None):
        data = {"mapping": json.dumps(mapping)} if mapping else {}
        return service.feed.post(f"{trial}/imports", files={"file": text.encode()}, data=data)

    for text in (renamed, new_code, coded.replace("A,OS", "control,OS")):
        first, second = (refused(send(trial, text), 422) for trial in trials)
        assert first == second
        assert "arms" not in first.get("mapping", {})
    proposed = send(trials[1], renamed).json()["mapping"]
    assert proposed == {"saved_arms": True, "codes": {"PFSINV": "PFS"}}
    ok(send(trials[1], renamed, proposed))
    assert ok(service.statistician.get(f"{trials[1]}/patients/a"))["arm"] == "experimental"


def test_the_order_of_dates_and_a_missing_code_are_proposed_as_guesses(convert):
    problem, found = pasted(convert, "id,arm,entry,seen,died\n1,control,01/02/2025,03/04/2025,NASK\n", WIDE)
    assert problem["mapping"].items() >= {"date_order": "dmy", "missing_codes": {"died": ["NASK"]}}.items()
    assert any("loses the event" in note for note in problem["notes"])
    assert found["patients"][0]["entry"] == "2025-02-01"


def test_pfs_is_never_proposed_as_survival(convert):
    content = "USUBJID,ARM,PARAMCD,AVAL,AVALU,CNSR\n1,control,PFS,30,DAYS,0\n"
    found = pasted(convert, content, None, DAYS | {"model": "single_event"})[1]
    assert found["report"]["events"] == {"PFS": 1}
