import re

import pytest

from tests.support.claims import CLAIMS
from tests.support.pages import page_of, signed_in, submit, text_of
from tests.support.patients import DESIGN, REVIEWED, illness_death, patient, without_arms
from tests.support.schedule import INTERIM, PATIENTS, protocol
from tests.support.service import ok


def previewed(service, trial, kind, **fields):
    browser = signed_in(service, service.statistician)
    return browser, submit(browser, browser.get(f"{page_of(trial)}/{kind}"), f"/{kind}", **fields)


def test_a_stage_is_previewed_and_recorded_once_as_the_api_would(service):
    trial, twin = (service.trial(DESIGN, PATIENTS, **protocol()) for _ in range(2))
    expected = ok(service.stage(twin, 1, INTERIM), 201)
    browser, preview = previewed(service, trial, "stage", cutoff=INTERIM)
    assert f'type="date" value="{INTERIM}"' in browser.get(f"{page_of(trial)}/stage").text
    counts = f"Patients {expected['patients']} PFS events {expected['events']['PFS']}"
    assert counts in text_of(preview) and "This is the planned cut-off" in text_of(preview)
    assert service.status(trial)["stages_recorded"] == 0

    for _ in range(2):
        assert "The stage is recorded" in text_of(
            submit(browser, preview, "/confirm", accept_sparse="Not needed")
        )
    (stage,) = ok(service.committee.get(f"{trial}/stages"))["items"]
    assert stage | {"recorded_at": None} == expected | {"recorded_at": None}
    assert "not yet released a recommendation on stage 1" in text_of(browser.get(f"{page_of(trial)}/stage"))


def test_a_sparse_stage_needs_a_reason(registry):
    trial = registry.trial(DESIGN, REVIEWED)
    browser, preview = previewed(registry, trial, "stage", cutoff="10")
    assert "Why record it with so few events?" in text_of(preview)
    refusal = submit(browser, preview, "/confirm", accept_sparse=" ")
    assert refusal.status_code == 409 and not re.search(r"`|[a-z]_[a-z]", text_of(refusal))
    submit(browser, refusal, "/confirm", accept_sparse="The protocol says so")
    assert ok(registry.committee.get(f"{trial}/stages/1"))["accept_sparse"] == "The protocol says so"


@pytest.mark.parametrize(
    ("planned", "is_excusable"), [({"events": {"OS": 180}}, True), ({"time": 70}, False)]
)
def test_a_reason_sets_aside_only_a_planned_look_that_is_out_of_reach(registry, planned, is_excusable):
    patients = [
        p | {"transitions": []} if i < 30 else p for i, p in enumerate(illness_death(300, accrual=36))
    ]
    plan = {"accrual": {"patients": 200, "duration": 24}, "looks": [{"time": 18}, planned]}
    trial = registry.trial(CLAIMS, patients, plan=plan)
    ok(registry.stage(trial, 1, 18), 201)
    longer = plan | {"accrual": {"patients": 300, "duration": 36}}
    ok(
        registry.statistician.post(
            f"{trial}/adaptations", json={"after_stage": 1, "reason": "r", "plan": longer}
        ),
        201,
    )
    browser, preview = previewed(registry, trial, "stage", cutoff="60")
    assert ("no longer be reached?" in text_of(preview)) == is_excusable
    assert ("Give that cut-off or a later one" in text_of(preview)) != is_excusable
    if is_excusable:
        submit(browser, preview, "/confirm", accept_unreached="30 were lost")
        assert ok(registry.committee.get(f"{trial}/stages/2"))["accept_unreached"] == "30 were lost"


@pytest.mark.parametrize("kind", ["stage", "review"])
def test_a_bad_cut_off_is_explained_and_offers_nothing_to_confirm(registry, kind):
    trial = registry.trial(DESIGN, [*PATIENTS[:-1], *without_arms(PATIENTS[-1:])])
    for cutoff, words in [
        ("", "Cut-off: Write a date"),
        ("nan", "Cut-off: Must be a finite number"),
        ("18", "Give this as a date"),
        ("2999-01-01", "is in the future"),
        ("2023-01-01", "no arm: 00199"),
    ]:
        page = previewed(registry, trial, kind, cutoff=cutoff, reason="Safety")[1]
        assert words in text_of(page) and "/confirm" not in page.text


@pytest.mark.parametrize("kind", ["stage", "review"])
def test_a_look_is_refused_if_its_counts_have_changed_since_the_preview(registry, kind):
    trial = registry.trial(DESIGN, illness_death())
    browser, preview = previewed(registry, trial, kind, cutoff="18", reason="Safety")
    ok(registry.feed.post(f"{trial}/patients", json={"patients": [patient("late", dead=1)]}))
    again = submit(browser, preview, "/confirm")
    assert "changed since your preview" in text_of(again) and registry.status(trial)[f"{kind}s_recorded"] == 0
    submit(browser, again, "/confirm")
    assert registry.status(trial)[f"{kind}s_recorded"] == 1


def test_a_review_is_previewed_and_recorded_once(service):
    trial = service.trial(DESIGN, REVIEWED)
    browser, preview = previewed(service, trial, "review", cutoff="10", reason="Liver toxicity")
    assert "Patients 9" in text_of(preview) and "the design is fixed" in text_of(preview)
    for _ in range(2):
        assert "The review is recorded" in text_of(submit(browser, preview, "/confirm"))
    assert [(r["cutoff"], r["reason"]) for r in ok(service.committee.get(f"{trial}/reviews"))["items"]] == [
        (10, "Liver toxicity")
    ]
