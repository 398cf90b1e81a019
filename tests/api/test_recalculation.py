import pytest
from scipy import stats

from tests.support.scenarios import NO_EFFECT, RULE, plan, scenario
from tests.support.service import faults, ok

THREE = scenario(planned=plan(12, 20, 36), stages=3)


@pytest.fixture
def conditional(stateless):
    return lambda body, *p: ok(stateless.post("/v1/conditional-power", json=body | {"p_values": p}))


@pytest.fixture
def recalculate(stateless):
    return lambda body, *p, **rule: stateless.post(
        "/v1/recalculations", json=body | {"p_values": p, "rule": RULE | rule}
    )


def test_one_stage_left_has_a_closed_form(conditional):
    found = conditional(scenario(), 0.2)
    needed = stats.chi2.isf(found["conditional_error"], 2)
    assert found["conditional_power"] == pytest.approx(
        stats.ncx2.sf(needed, 2, found["stages"][0]["noncentrality"])
    )


def test_with_no_effect_it_is_the_conditional_error(conditional):
    found = conditional(THREE | {"assumptions": NO_EFFECT}, 0.1)
    assert found["conditional_power"] == pytest.approx(found["conditional_error"])
    assert [stage["number"] for stage in found["stages"]] == [2, 3]


def test_after_a_rejection_there_is_nothing_to_recalculate(conditional, recalculate):
    assert conditional(scenario(), 1e-5)["conditional_power"] == 1
    assert "already 'reject'" in faults(recalculate(scenario(), 1e-5))[""]


@pytest.mark.parametrize(
    ("body", "p", "rule"),
    [
        (scenario(), 0.2, {}),
        (THREE, 0.5, {}),
        (scenario(planned=plan(rate=[10, 25], breaks=[20], duration=24)), 0.2, {}),
        (
            scenario(planned=plan(10, 20, patients=600, duration=9)),
            0.02,
            {"extend": "follow_up", "min_extension": 1},
        ),
    ],
)
def test_the_new_plan_has_the_target_power(conditional, recalculate, body, p, rule):
    found = ok(recalculate(body, p, **rule))
    assert found["zone"] == "promising"
    assert conditional(body | {"plan": found["plan"]}, p)["conditional_power"] == pytest.approx(0.8, abs=1e-5)
    assert all(
        point["conditional_power"] < 0.8
        for point in found["curve"]
        if point["extension"] < found["extension"]
    )


def test_later_looks_keep_their_share_of_the_time_left(recalculate):
    found = ok(recalculate(THREE, 0.5))
    first, second, last = (look["time"] for look in found["plan"]["looks"])
    assert (first, last) == pytest.approx((12, 12 + found["extension"] + 12))
    assert (second - first) / (last - first) == pytest.approx((20 - 12) / (36 - 12))


def test_an_event_count_look_gets_its_new_count(recalculate):
    found = ok(recalculate(scenario(planned=plan(18, {"events": {"OS": 400}})), 0.2))
    assert found["plan"]["looks"][1]["events"] == {"OS": int(found["stages"][0]["events"]["OS"])}
    assert found["plan"]["looks"][1]["events"]["OS"] > 400


@pytest.mark.parametrize(("step", "extension"), [(6, 18), (50, 30)])
def test_a_step_rounds_up_as_far_as_the_cap(recalculate, step, extension):
    found = ok(recalculate(scenario(), 0.2, step=step))  # 13.67 without a step.
    assert (found["extension"], found["plan"]["accrual"]["duration"]) == (extension, 18 + extension)
    assert found["conditional_power"] > 0.8


def test_closed_accrual_cannot_be_extended(recalculate):
    assert "follow_up" in faults(recalculate(scenario(planned=plan(30, 40)), 0.2))["/rule/extend"]
    assert list(faults(recalculate(scenario(), 0.2, 0.2))) == ["/p_values"]
