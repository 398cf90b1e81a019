"""Strata spelt in several ways. The right answer is that of the same patients, spelt in one."""

import pytest

from tests.support.files import DAYS, WIDE, Converter
from tests.support.patients import DESIGN, illness_death, patient
from tests.support.service import faults, ok

DECLARED = {"strata": ["North America", "EU"]}
CLEAN = [p | {"stratum": DECLARED["strata"][i // 2 % 2]} for i, p in enumerate(illness_death())]
MIXED = [p | {"stratum": p["stratum"].lower().replace(" ", "")} for p in CLEAN[:60]] + CLEAN[60:]
FILE = "id,arm,entry,seen,died,region\nb,control,2025-01-01,2025-02-01,,EU\n"
MAPPING = WIDE | {"strata": ["region"]}


def split(answer):
    return [w["message"] for w in answer["warnings"] if w["code"] == "similar_strata"]


def test_an_analysis_warns_of_spellings_and_declared_strata_match_them(stateless):
    def analyse(design, patients):
        body = {"design": design, "patients": patients, "cutoffs": [18]}
        return ok(stateless.post("/v1/analyses", json=body))["stages"][0]

    clean, mixed = analyse(DESIGN, CLEAN), analyse(DESIGN, MIXED)
    assert not split(clean)
    assert "'EU' and 'eu', 'North America' and 'northamerica'" in split(mixed)[0]
    assert mixed["p_value"] != clean["p_value"]
    assert analyse(DESIGN | DECLARED, MIXED) == clean


def test_other_strata_are_refused_with_the_fix(stateless):
    patients = [patient("a", dead=1) | {"stratum": "Asia"}, patient("b", dead=1)]
    found = faults(stateless.post("/v1/analyses", json={"design": DESIGN | DECLARED, "patients": patients}))
    assert [*found] == ["/patients/0/stratum", "/patients/1/stratum"]
    assert all("one of: North America, EU" in message for message in found.values())
    twice = {"design": DESIGN | {"strata": ["EU", "e u"]}, "patients": CLEAN}
    assert [*faults(stateless.post("/v1/analyses", json=twice))] == ["/design/strata/1"]
    (error,) = Converter(stateless).errors(FILE.replace("EU", "Asia"), MAPPING, DAYS | DECLARED)
    assert (error["row"], error["patient"]) == (2, "b")


@pytest.mark.parametrize("declared", [{}, DECLARED])
def test_a_write_is_compared_with_the_stored_patients(service, declared):
    first = {"id": "a", "entry": "2025-01-01", "last_contact": "2025-02-01", "stratum": "EU"}
    trial = service.trial(DAYS | declared, [first], mapping=MAPPING)
    imported = ok(service.feed.post(f"{trial}/imports", files={"file": ("data.csv", FILE.encode())}))
    assert len(split(imported)) == (0 if declared else 1)
    # The spelling that a write replaces is no longer there to clash with.
    assert not split(ok(service.feed.put(f"{trial}/patients/a", json=first | {"stratum": "eu"})))
    assert len(split(ok(service.feed.put(f"{trial}/patients/a", json=first)))) == (0 if declared else 1)


def test_an_amendment_declares_strata_and_a_new_spelling_is_then_no_correction(service):
    amended, clean, mixed = (service.trial(DESIGN, patients) for patients in (MIXED, CLEAN, MIXED))

    def declare(strata):
        body = {"design": DESIGN | {"strata": strata}, "reason": "As randomised"}
        return service.statistician.patch(amended, json=body)

    assert "is not a stratum of the design" in faults(declare(["EU"]))["/design"]
    assert "if no stage is recorded yet, add it" in faults(declare(["EU"]))["/design"]
    ok(declare(DECLARED["strata"]))
    assert split(ok(service.stage(mixed, 1, 18), 201))
    for number, cutoff in [(1, 18), (2, 36)]:
        found, right = (ok(service.stage(trial, number, cutoff), 201) for trial in (amended, clean))
        assert (found["p_value"], found["corrections"], split(found)) == (right["p_value"], {}, [])
        ok(service.feed.post(f"{amended}/patients", json={"patients": CLEAN}))
