from tests.support.patients import DESIGN, patient, without_arms
from tests.support.service import faults, ok, refused


def send(client, trial, *patients):
    counts = ok(client.post(f"{trial}/patients", json={"patients": patients}))
    return counts["created"], counts["updated"], counts["unchanged"]


def test_a_batch_adds_or_replaces_by_id(service):
    trial = service.trial(DESIGN, [patient("007", progressed=1, dead=2), patient("7")])
    again = patient("007", dead=2, progressed=1)
    assert send(service.feed, trial, again, patient("7", follow_up=3), patient("8")) == (1, 1, 1)
    page = ok(service.committee.get(f"{trial}/patients", params={"limit": 2}))
    rest = ok(service.committee.get(f"{trial}/patients", params={"cursor": page["next"]}))
    assert [(p["id"], p["version"]) for p in page["items"] + rest["items"]] == [
        ("007", 1),
        ("7", 2),
        ("8", 1),
    ]


def test_a_batch_with_a_fault_stores_nothing(service):
    trial = service.trial(DESIGN)
    refused(
        service.feed.post(f"{trial}/patients", json={"patients": [patient("a"), patient("b", cured=1)]}), 422
    )
    assert ok(service.feed.get(f"{trial}/status"))["patients"] == 0
    assert len(service.changes(trial)) == 1


def test_a_trial_keeps_to_dates_or_numbers(service):
    trial = service.trial(DESIGN, [patient("a")])
    assert (
        "uses numbers"
        in faults(service.feed.put(f"{trial}/patients/b", json={"entry": "2025-01-01"}))["/entry"]
    )


def test_arms_come_before_or_after_the_patient_and_are_kept(service):
    trial = service.trial(DESIGN, without_arms([patient("a")]))
    allocations = [{"id": "a", "arm": "experimental"}, {"id": "b", "arm": "control"}]
    answer = ok(service.feed.post(f"{trial}/allocations", json={"allocations": allocations}))
    assert answer == {"received": 2, "awaiting_patient": ["b"]}
    send(service.feed, trial, *without_arms([patient("a", dead=1), patient("b")]))
    assert [p["arm"] for p in ok(service.statistician.get(f"{trial}/patients"))["items"]] == [
        "experimental",
        "control",
    ]
    bad = [{"id": "a", "arm": "x"}, {"id": "a", "arm": "control"}]
    response = service.feed.post(f"{trial}/allocations", json={"allocations": bad})
    assert list(faults(response)) == ["/allocations/0/arm", "/allocations/1/id"]


def test_a_blinded_key_cannot_probe_for_an_arm(service):
    def probe(true_arm):
        trial = service.trial(DESIGN, [patient(name, true_arm) for name in "abc"])
        responses = [
            service.feed.post(f"{trial}/patients", json={"patients": [patient("a")]}),
            service.feed.put(f"{trial}/patients/b", json=patient("b")),
            service.feed.post(f"{trial}/allocations", json={"allocations": [{"id": "c", "arm": "control"}]}),
            service.feed.put(f"{trial}/patients/c", json={}, headers={"If-Match": '"1.1"'}),
            service.feed.get(f"{trial}/status"),
        ]
        return [(r.status_code, r.text, r.headers.get("etag")) for r in responses]

    assert probe("control") == probe("experimental")


def test_a_change_of_arm_is_kept_with_its_reason(service):
    trial = service.trial(DESIGN, [patient("a")])
    body = patient("a", "experimental") | {"reason": "Wrong kit"}
    assert ok(service.statistician.put(f"{trial}/patients/a", json=body))["updated"] == 1
    history = ok(service.statistician.get(f"{trial}/patients/a/allocations"))["items"]
    assert [(a["arm"], a["reason"]) for a in history] == [("control", None), ("experimental", "Wrong kit")]


def test_one_transition_at_a_time(service):
    trial = service.trial(DESIGN, [patient("101/4", follow_up=1)])

    def report(**transition):
        return service.feed.post(f"{trial}/patients/101%2F4/transitions", json=transition)

    assert [ok(report(to="dead", time=5))["version"] for _ in range(2)] == [2, 2]
    assert ok(report(to="progressed", time=3))["version"] == 3
    assert "which is final" in faults(report(to="dead", time=6))[""]
    assert list(faults(report(to="dead", date="2025-01-01"))) == ["/date"]
    stored = ok(service.statistician.get(f"{trial}/patients/101%2F4"))
    assert stored["transitions"] == [{"to": "progressed", "time": 3}, {"to": "dead", "time": 5}]
    refused(service.feed.post(f"{trial}/patients/x/transitions", json={"to": "dead", "time": 1}), 404)


def test_a_deletion_needs_a_reason_and_erases_nothing(service):
    trial = service.trial(DESIGN, [patient("a", dead=4)])
    assert list(faults(service.feed.delete(f"{trial}/patients/a"))) == ["/query/reason"]
    ok(service.feed.delete(f"{trial}/patients/a", params={"reason": "Duplicate"}), 204)
    refused(service.statistician.get(f"{trial}/patients/a"), 404)
    assert ok(service.feed.get(f"{trial}/status"))["patients"] == 0
    first, second = ok(service.statistician.get(f"{trial}/patients/a/versions"))["items"]
    assert first["patient"]["transitions"][0]["time"] == 4
    assert (second["patient"], second["reason"], second["author"]["role"]) == (None, "Duplicate", "feed")
    back = ok(service.feed.put(f"{trial}/patients/a", json=patient("a", dead=4)))
    assert (back["created"], back["warnings"][0]["code"]) == (1, "deleted_patient_restored")


def test_a_record_that_loses_an_event_warns(service):
    trial = service.trial(DESIGN, [patient("a", dead=4)])
    (warning,) = ok(service.feed.put(f"{trial}/patients/a", json={"follow_up": 4}))["warnings"]
    assert warning["code"] == "transitions_removed"


def test_a_future_date_warns(service):
    trial = service.trial(DESIGN)
    body = {"entry": "2025-01-01", "last_contact": "2205-03-01"}
    assert [w["code"] for w in ok(service.feed.put(f"{trial}/patients/a", json=body))["warnings"]] == [
        "future_date",
        "long_follow_up",
    ]


def test_a_condition_that_would_not_be_checked_is_refused(service):
    trial = service.trial(DESIGN, [patient(1)])
    batch = service.feed.post(f"{trial}/patients", json={"patients": []}, headers={"If-Match": '"1"'})
    assert list(faults(batch)) == ["/header/If-Match"]
    unquoted = service.feed.put(f"{trial}/patients/1", json={}, headers={"If-Match": "1"})
    assert "with its quotes" in refused(unquoted, 412)["detail"]
