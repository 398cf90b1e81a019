import numpy as np
import pytest
from sqlalchemy import event

from stagewise import __version__
from tests.support.patients import DESIGN, illness_death, patient, survival
from tests.support.service import faults, ok, refused


def test_the_registry_gives_the_stateless_result(service):
    patients = illness_death()
    trial = service.trial(DESIGN, patients)
    recorded = [ok(service.stage(trial, n, cutoff), 201) for n, cutoff in ((1, 18), (2, 36))]
    body = {"design": DESIGN, "patients": patients, "cutoffs": [18, 36]}
    for stage, expected in zip(
        recorded, ok(service.sponsor.post("/v1/analyses", json=body))["stages"], strict=True
    ):
        assert {field: stage[field] for field in expected} == expected
        assert (stage["software_version"], stage["author"]["name"]) == (__version__, "the statistician")
    assert ok(service.committee.get(f"{trial}/stages")) == {"items": recorded, "next": None}
    refused(service.stage(trial, 3, 40), 409, "trial-ended")


def test_a_death_reported_late_leaves_stage_one_and_counts_in_stage_two(service):
    patients = [*illness_death(), patient("late", follow_up=2)]
    trial = service.trial(DESIGN, patients)
    first = ok(service.stage(trial, 1, 18), 201)
    ok(service.feed.post(f"{trial}/patients/late/transitions", json={"to": "dead", "time": 3}))
    second = ok(service.stage(trial, 2, 36), 201)

    assert ok(service.statistician.get(f"{trial}/stages/1")) == first
    body = {"design": DESIGN, "patients": [*patients[:-1], patient("late", dead=3)], "cutoffs": [18, 36]}
    hindsight = ok(service.statistician.post("/v1/analyses", json=body))["stages"]
    assert hindsight[0]["events"]["OS"] == first["events"]["OS"] + 1
    assert second["score"] == hindsight[1]["score"]
    np.testing.assert_allclose(second["score_increment"], np.subtract(second["score"], first["score"]))
    assert second["p_value"] != pytest.approx(hindsight[1]["p_value"])
    used = [ok(service.statistician.get(f"{trial}/stages/{n}/patients"))["items"] for n in (1, 2)]
    assert [(len(items), items[-1]["version"]) for items in used] == [(first["patients"], 1), (201, 2)]


def test_stages_come_once_in_order_at_rising_cutoffs(service):
    trial = service.trial(DESIGN, illness_death())
    refused(service.stage(trial, 2, 18), 409, "stage-out-of-order")
    refused(service.stage(trial, 1, -1), 409, "no-patients")
    assert list(faults(service.stage(trial, 1, "2025-01-01"))) == ["/cutoff"]
    first = ok(service.stage(trial, 1, 18), 201)
    assert ok(service.stage(trial, 1, 18), 200) == first
    refused(service.stage(trial, 1, 19), 409, "stage-already-recorded")
    refused(service.stage(trial, 2, 18), 409, "cutoff-not-later")
    refused(service.statistician.get(f"{trial}/stages/2"), 404)


def test_no_stage_in_the_future(service):
    trial = service.trial(DESIGN, [{"id": "a", "arm": "control", "entry": "2025-01-01"}])
    assert "future" in faults(service.stage(trial, 1, "2999-01-01"))["/cutoff"]


@pytest.mark.parametrize(
    ("design", "effect", "decision"),
    [({}, 0.2, "reject"), ({"futility": {"p_values": [0.01]}}, 1, "stop_for_futility")],
)
def test_no_stage_after_a_stop(service, design, effect, decision):
    trial = service.trial(DESIGN | design, illness_death(effect=effect))
    assert ok(service.stage(trial, 1, 18), 201)["decision"] == decision
    refused(service.stage(trial, 2, 36), 409, "trial-ended")


def test_every_patient_in_the_cut_needs_an_arm(service):
    trial = service.trial(DESIGN, [*illness_death(), patient("blind", None, entry=20)])
    ok(service.stage(trial, 1, 18), 201)
    assert "blind" in refused(service.stage(trial, 2, 36), 409, "missing-arms")["detail"]


def test_a_sparse_stage_needs_a_reason(service):
    trial = service.trial(DESIGN, illness_death())
    refused(service.stage(trial, 1, 2), 409, "too-few-events")
    stage = ok(service.stage(trial, 1, 2, accept_sparse="Safety signal"), 201)
    assert stage["accept_sparse"] == service.changes(trial)[-1]["reason"] == "Safety signal"
    assert stage["warnings"][0]["code"] == "sparse_stage"


def test_min_events_counts_the_new_events_of_a_later_stage(service):
    # Ten deaths by the first cut, four more by month 14, and the fifth at 15.
    patients = survival([1, 3, 5, 7, 9, 11, 13, 15], [2, 4, 6, 8, 10, 12, 14, -20])
    sparse, enough = (service.trial(DESIGN | {"model": "single_event"}, patients) for _ in range(2))
    for trial in (sparse, enough):
        ok(service.stage(trial, 1, 10), 201)
    assert "4 for OS" in refused(service.stage(sparse, 2, 14), 409, "too-few-events")["detail"]
    stages = [
        ok(service.stage(sparse, 2, 14, accept_sparse="The trial closes"), 201),
        ok(service.stage(enough, 2, 15), 201),
    ]
    assert ["sparse_stage" in [w["code"] for w in stage["warnings"]] for stage in stages] == [True, False]


@pytest.mark.parametrize("table", ["stages", "audit_entries"])
def test_a_stage_and_its_audit_entry_commit_together(service, table):
    trial = service.trial(DESIGN, illness_death())

    def fail(connection, cursor, statement, *_):
        if statement.startswith(f"INSERT INTO {table}"):
            raise RuntimeError("The disk is full")

    event.listen(service.database.engine, "after_cursor_execute", fail)
    refused(service.stage(trial, 1, 18), 500)
    event.remove(service.database.engine, "after_cursor_execute", fail)
    assert ok(service.statistician.get(f"{trial}/stages"))["items"] == []
    assert [entry["action"] for entry in service.changes(trial)] == ["trial.created", "patients.written"]
    ok(service.stage(trial, 1, 18), 201)


def test_a_stage_names_changed_arms_and_arms_without_a_patient(service):
    trial = service.trial(DESIGN, illness_death())
    allocations = [{"id": "00000", "arm": "experimental"}, {"id": "unsent", "arm": "control"}]
    ok(service.feed.post(f"{trial}/allocations", json={"allocations": allocations}))
    warnings = {w["code"]: w["message"] for w in ok(service.stage(trial, 1, 18), 201)["warnings"]}
    assert "00000" in warnings["arm_changed"]
    assert "unsent" in warnings["allocated_without_record"]
