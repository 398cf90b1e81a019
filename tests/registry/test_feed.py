"""Withdrawal, reconciling, and what is kept from blinded keys."""

import json

import pytest

from tests.support.patients import DESIGN, illness_death, patient
from tests.support.scenarios import assume, plan
from tests.support.service import Service, ok


def test_a_withdrawn_patient_is_not_stale_until_the_mark_is_removed(service):
    records = [patient("a", follow_up=1), patient("b", follow_up=2), patient("c", follow_up=30)]
    trial = service.trial(DESIGN, records)

    def stale_after(**mark):
        ok(service.feed.put(f"{trial}/patients/a", json=records[0] | mark))
        return service.status(trial)["stale_follow_up"]["ids"]

    assert stale_after(withdrawn=False) == ["a", "b"]
    assert [stale_after(withdrawn=True), stale_after()] == [["b"], ["b"]]
    assert stale_after(withdrawn=False) == ["a", "b"]
    rows = ok(service.committee.get(f"{trial}/export"))["tables"]["patient_versions"]
    first, marked, last = (row["content"] for row in rows if row["patient_id"] == "a")
    assert first == last == '{"entry":0.0,"transitions":[],"follow_up":1.0,"id":"a"}'
    assert json.loads(marked)["withdrawn"] is True


def test_the_withdrawn_are_analysed_but_do_not_go_on(sqlite_url):
    # Last seen a month before the cut, so that only the mark can set them apart.
    leaving = [patient(f"w{i}", ("control", "experimental")[i % 2], 7, entry=10) for i in range(40)]
    after_cut = patient("later", follow_up=8.01, entry=10)
    so_far = [
        p
        | {"follow_up": (seen := min(p["follow_up"], 18 - p["entry"]))}
        | {"transitions": [t for t in p["transitions"] if t["time"] <= seen]}
        for p in illness_death()[:150]
    ]
    found = []
    with Service(sqlite_url) as service:
        for mark in (False, True):
            patients = so_far + [p | {"withdrawn": mark} for p in [*leaving, after_cut]]
            trial = service.trial(
                DESIGN, patients, assumptions=assume(), plan=plan(18, {"events": {"OS": 200}})
            )
            stage = ok(service.stage(trial, 1, 18), 201)
            power = ok(service.committee.post(f"{trial}/conditional-power", json={}))
            found.append((stage, power, service.status(trial)["next_look"]["forecast"]["median"]))
            assert ok(service.committee.get(f"{trial}/verification"))["valid"]
    (stage, power, median), (marked_stage, marked_power, marked_median) = found
    assert (marked_stage["patients"], marked_stage["score"]) == (191, stage["score"])
    assert (power["patients_lost"], marked_power["patients_lost"]) == (0, 40)
    assert marked_power["patients_going_on"] == power["patients_going_on"] - 40
    assert marked_median > median


def test_a_feed_reconciles_without_arms(service):
    trial = service.trial(DESIGN, [patient(name, follow_up=1) for name in "abc"])
    path = f"{trial}/patient-versions"
    ok(service.feed.put(f"{trial}/patients/b", json={"follow_up": 2, "withdrawn": True}))
    ok(service.feed.delete(f"{trial}/patients/c", params={"reason": "Duplicate"}), 204)
    before = ok(service.feed.get(path))
    assert [[*tag.values()] for tag in before["items"]] == [
        ["a", 1, '"1"', False, False],
        ["b", 2, '"2"', False, True],
        ["c", 2, '"2"', True, False],
    ]
    arms = [{"id": name, "arm": "experimental"} for name in ("a", "no record")]
    ok(service.statistician.post(f"{trial}/allocations", json={"allocations": arms}))
    first = ok(service.feed.get(path, params={"limit": 2}))
    assert (
        first["items"] + ok(service.feed.get(path, params={"cursor": first["next"]}))["items"]
        == before["items"]
    )
    ok(
        service.feed.put(
            f"{trial}/patients/a", json={"follow_up": 3}, headers={"If-Match": first["items"][0]["etag"]}
        )
    )


def test_the_blinded_see_no_code_of_an_arm(service):
    arms = {"KIT-A": "control", "KIT-B": "experimental"}
    trial = service.trial(DESIGN, mapping={"arms": arms, "id": "SUBJID"})
    assert ok(service.committee.get(trial))["mapping"]["arms"] == arms
    seen = ok(service.sponsor.get(trial))
    assert (seen["mapping"]["id"], seen["mapping"]["saved_arms"]) == ("SUBJID", True)
    assert "KIT" not in json.dumps(seen)


@pytest.mark.parametrize("role", ["admin", "sponsor", "feed"])
def test_the_blinded_see_no_processor_time(sqlite_url, role):
    with Service(sqlite_url) as service:
        assert "process_cpu_seconds_total" in service.committee.get("/metrics").text
        seen = getattr(service, role).get("/metrics").text
    assert "stagewise_workers" in seen
    assert "cpu" not in seen
