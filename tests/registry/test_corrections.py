"""After a correction, the next stage is that of a trial whose data were right all along."""

import pytest
from scipy.stats import norm

from tests.support.patients import illness_death, patient
from tests.support.service import ok

DESIGNS = [
    {"time_unit": "months"},
    {
        "time_unit": "months",
        "test": {"alternative": "benefit", "compare": "history", "unknown_state": "separate"},
    },
]
RIGHT = [p | {"stratum": "ab"[i % 3 == 0]} for i, p in enumerate(illness_death(160, effect=0.7))]
OTHER_ARM = {"control": "experimental", "experimental": "control"}


def two_stages(service, design, first, second):
    trial = service.trial(design | {"stages": 3}, first)
    one = ok(service.stage(trial, 1, 14), 201)
    if one["decision"] != "continue":
        ok(
            service.statistician.post(
                f"{trial}/adaptations", json={"after_stage": 1, "reason": "r", "continue": True}
            ),
            201,
        )
    ok(service.statistician.post(f"{trial}/patients", json={"patients": second, "reason": "Corrected"}))
    for name in {p["id"] for p in first} - {p["id"] for p in second}:
        ok(service.statistician.delete(f"{trial}/patients/{name}", params={"reason": "Duplicate"}), 204)
    two = ok(service.stage(trial, 2, 30), 201)
    assert ok(service.statistician.get(f"{trial}/stages/1")) == one
    assert ok(service.statistician.get(f"{trial}/verification"))["valid"]
    return one, two


def same_increment(one, other):
    assert one["score_increment"] == pytest.approx(other["score_increment"], abs=1e-9)
    assert one["p_value"] == pytest.approx(other["p_value"])


def with_false_progression(p):
    (move, *more), early = p["transitions"], p["entry"] + p["transitions"][0]["time"] / 2 < 14
    if more or not early:
        return p
    return p | {"transitions": [{"to": "progressed", "time": move["time"] / 2}, move]}


def with_early_progression(p):
    move, *more = p["transitions"]
    if not more or p["entry"] + move["time"] / 2 > 14:
        return p
    return p | {"transitions": [move | {"time": move["time"] / 2}, *more]}


def with_false_death(p):
    if p["entry"] + p["transitions"][0]["time"] < 14.5 or p["entry"] > 13:
        return p
    return p | {"transitions": [{"to": "dead", "time": 0.5}], "follow_up": 14 - p["entry"]}


WRONG = {
    "arm": [p | {"arm": OTHER_ARM[p["arm"]]} for p in RIGHT],
    "stratum": [p | {"stratum": "ab"[i % 5 == 0]} for i, p in enumerate(RIGHT)],
    "event_withdrawn": [with_false_progression(p) for p in RIGHT],
    "event_moved": [with_early_progression(p) for p in RIGHT],
    "deleted": RIGHT + [p | {"id": f"copy of {p['id']}"} for p in RIGHT[:20:2]],
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("kind", WRONG)
def test_the_next_stage_is_that_of_data_that_were_right_all_along(service, design, kind):
    _, clean = two_stages(service, design, RIGHT, RIGHT)
    _, corrected = two_stages(service, design, WRONG[kind], RIGHT)
    same_increment(corrected, clean)
    assert clean["corrections"] == {}
    assert corrected["corrections"][kind] > 0


def test_a_withdrawn_death_gives_back_the_follow_up_that_was_reported(service):
    wrong = [with_false_death(p) for p in RIGHT]
    assert wrong != RIGHT
    same_increment(*(two_stages(service, DESIGNS[0], first, RIGHT)[1] for first in (wrong, RIGHT)))


def test_swapped_arms_are_counted_and_warn_and_the_recorded_p_value_stays_in_the_combination(service):
    one, two = two_stages(service, DESIGNS[1], WRONG["arm"], RIGHT)
    assert two["corrections"] == {"arm": one["patients"]}
    assert "earlier_stage_changed" in {warning["code"] for warning in two["warnings"]}
    combined = (norm.isf(one["p_value"]) + norm.isf(two["p_value"])) / 2**0.5
    assert two["combined_statistic"] == pytest.approx(combined)


def test_a_late_report_counts_in_the_next_stage(service):
    late = [patient(p["id"], p["arm"], 0.01, p["entry"]) | {"stratum": p["stratum"]} for p in RIGHT[:30]]
    one, two = two_stages(service, DESIGNS[0], late + RIGHT[30:], RIGHT)
    assert two["corrections"] == {}
    assert two["score_increment"] == pytest.approx(
        [b - a for a, b in zip(one["score"], two["score"], strict=True)]
    )


def test_a_late_report_stays_out_of_the_baseline_beside_a_correction(service):
    def late(patients):
        return [
            patient(p["id"], p["arm"], 0.01, p["entry"]) | {"stratum": p["stratum"]} for p in patients[:30]
        ] + patients[30:]

    same_increment(
        *(two_stages(service, DESIGNS[0], late(first), RIGHT)[1] for first in (WRONG["arm"], RIGHT))
    )
