from tests.support.patients import DESIGN, illness_death, patient
from tests.support.service import faults, ok, refused


def test_endpoints_keep_their_order_and_names_stay_text(service):
    endpoints = {"zz long name": ["b", "c"], "A": ["c"]}
    model = {"states": ["a", "b", "c"], "transitions": [["a", "b"], ["b", "c"]], "endpoints": endpoints}
    name = "Étude'); DROP TABLE trials; --"
    trial = ok(service.sponsor.get(service.trial(DESIGN | {"model": model}, name=name)))
    assert (trial["name"], list(trial["design"]["model"]["endpoints"])) == (name, list(endpoints))


def test_lists_come_in_pages(service):
    trials = [service.trial(DESIGN) for _ in range(3)]
    first = ok(service.sponsor.get("/v1/trials", params={"limit": 2}))
    second = ok(service.sponsor.get("/v1/trials", params={"limit": 2, "cursor": first["next"]}))
    assert [f"/v1/trials/{t['id']}" for t in first["items"] + second["items"]] == trials
    assert second["next"] is None


def test_the_design_can_be_amended_until_the_first_stage(service):
    trial = service.trial(DESIGN, illness_death())
    amendment = {"design": DESIGN | {"alpha": 0.025}, "reason": "The agency asked"}
    assert list(faults(service.statistician.patch(trial, json={"design": DESIGN}))) == ["/reason"]
    assert ok(service.statistician.patch(trial, json=amendment))["design"]["alpha"] == 0.025
    entry = service.changes(trial)[-1]
    assert (entry["reason"], entry["details"]["before"]["design"]["alpha"]) == ("The agency asked", 0.05)
    ok(service.stage(trial, 1, 18), 201)
    refused(service.statistician.patch(trial, json={"design": DESIGN, "reason": "Back"}), 409, "design-fixed")


def test_an_amendment_must_fit_the_stored_patients(service):
    trial = service.trial(DESIGN, [patient("a", progressed=1)])
    for change in ({"model": "single_event"}, {"arms": ["x", "y"]}, {"time_unit": "days"}):
        refused(service.statistician.patch(trial, json={"design": DESIGN | change, "reason": "Try"}), 422)
    assert [entry["action"] for entry in service.changes(trial)] == ["trial.created", "patients.written"]


def test_the_status_is_pooled(service):
    patients = [
        patient("a", progressed=1, dead=2),
        patient("b", None, 3),
        patient("c", follow_up=12, progressed=4),
    ]
    status = ok(service.feed.get(f"{service.trial(DESIGN, patients)}/status"))
    assert (status["patients"], status["patients_without_arm"], status["events"]) == (
        3,
        1,
        {"PFS": 2, "OS": 1},
    )
    assert (status["stages_recorded"], status["stale_follow_up"]["ids"]) == (0, ["b"])
    assert ok(service.feed.get(f"{service.trial(DESIGN)}/status"))["events"] == {"PFS": 0, "OS": 0}
