import numpy as np
import pytest
from scipy.stats import norm

from tests.support.patients import DESIGN, illness_death, patient, survival
from tests.support.service import faults, ok, refused
from tests.support.shared import reference

SINGLE = {"model": "single_event", "time_unit": "days"}
REFERENCES = [
    "by_hand",
    "colon",
    "colon_hypergeometric",
    "colon_stratified",
    "colon_three_arms",
    "prothr_all",
    "prothr_first",
    "toxicity_three_stages",
    "udca_two_stages",
]


@pytest.fixture
def post(stateless):
    return lambda patients, design=DESIGN, **more: stateless.post(
        "/v1/analyses", json={"design": design, "patients": patients, **more}
    )


@pytest.fixture
def last(post):
    return lambda *arguments, **more: ok(post(*arguments, **more))["stages"][-1]


def codes(stage):
    return {warning["code"] for warning in stage["warnings"]}


def dated(name, arm, last_contact=None, **dates):
    transitions = [{"to": state, "date": day} for state, day in dates.items()]
    return {
        "id": name,
        "arm": arm,
        "entry": "2025-01-01",
        "transitions": transitions,
        "last_contact": last_contact,
    }


@pytest.mark.parametrize("name", REFERENCES)
def test_the_reference_analyses(stateless, name):
    case = reference(f"analysis/{name}")
    stages = ok(stateless.post("/v1/analyses", json=case["request"]))["stages"]
    for stage, expected in zip(stages, case["expected"], strict=True):
        assert stage["events"] == expected.pop("events")
        for field, value in expected.items():
            np.testing.assert_allclose(stage[field], value, rtol=0, atol=1e-8)


# Each worked by hand from the risk sets. A negative time is a censoring.
@pytest.mark.parametrize(
    ("control", "experimental", "ties", "score", "variance"),
    [
        ([0.3, 1], [0.1 + 0.2, 2], "breslow", -0.5, 0.75),
        ([0.3, 1], [0.1 + 0.2, 2], "hypergeometric", -0.5, 7 / 12),
        ([0, 4], [3, -6], "breslow", -2 / 3, 13 / 18),
        ([2, 4], [-5, -5], "breslow", -7 / 6, 17 / 36),
        ([3], [8], "breslow", -0.5, 0.25),
    ],
)
def test_tiny_trials(last, control, experimental, ties, score, variance):
    stage = last(survival(control, experimental), SINGLE | {"test": {"ties": ties}})
    assert (stage["score"][0], stage["covariance"][0][0]) == pytest.approx((score, variance))


def test_a_stratum_with_one_arm_changes_nothing(last):
    lone = [patient(i, dead=i) | {"stratum": "b"} for i in (1, 5)]
    stage = last([p | {"stratum": "a"} for p in survival([3], [8])] + lone, SINGLE)
    assert (stage["score"], stage["covariance"]) == ([-0.5], [[0.25]])


def test_no_events(last):
    stage = last(survival([-3], [-8]), SINGLE)
    assert stage["statistic"] == 0
    assert stage["combined_statistic"] == pytest.approx(-7.034484)  # qnorm(1e-12) in R.
    assert {"no_information", "p_value_capped", "sparse_stage"} <= codes(stage)


def test_deaths_without_progression_give_rank_one(last):
    stage = last(survival([0, 4], [3, -6]))
    assert (stage["statistic"], stage["df"]) == (pytest.approx((2 / 3) ** 2 / (13 / 18)), 2)
    assert "singular_covariance" in codes(stage)


def test_progression_on_the_last_contact_day_adds_no_time_at_risk(last):
    stage = last([patient("a", progressed=1, dead=5), patient("b", "experimental", 5, progressed=5)])
    # At the death, "b" is still in `stable`, so "a" is alone in its risk set.
    assert (stage["events"], stage["score"]) == ({"PFS": 2, "OS": 1}, [-0.5, 0])


@pytest.mark.parametrize("times", [{"progressed": 90, "dead": 90}, {"dead": 90, "progressed": 90}])
def test_progression_and_death_on_one_day_are_a_direct_death(last, times):
    other = patient("b", "experimental", 100)
    assert last([patient("a", **times), other]) == last([patient("a", dead=90), other])


@pytest.mark.parametrize("unit", ["days", "weeks", "months", "years"])
def test_a_cut_with_dates(last, unit):
    def at(cutoff, contact):
        patients = [
            dated("a", "control", progressed="2025-03-02", dead="2025-06-30"),
            dated("b", "experimental", contact),
        ]
        return last(patients, {"time_unit": unit}, cutoffs=[cutoff])

    assert at("2025-04-11", "2025-12-01")["events"] == {"PFS": 1, "OS": 0}
    assert at("2025-06-30", "2025-12-01")["events"] == {"PFS": 1, "OS": 1}
    # The progression is on day 60: "b" is compared with it if followed for 60 days, but not for 59.
    assert at("2025-04-11", "2025-03-02")["score"] == [-0.5, 0]
    assert at("2025-04-11", "2025-03-01")["score"] == [0, 0]


def test_a_contact_after_death_warns(last):
    stage = last([patient("a", follow_up=9, dead=3), patient("b", "experimental", dead=8)], SINGLE)
    assert stage["score"] == [-0.5]
    assert "contact_after_final_state" in codes(stage)


@pytest.mark.parametrize(("rule", "deaths"), [("censor", 0), ("carry_forward", 1)])
def test_an_unknown_state_follows_the_designs_rule(last, rule, deaths):
    patients = [patient("a", dead=9) | {"state_known_until": 2}, patient("b", "experimental", 10)]
    stage = last(patients, DESIGN | {"test": {"unknown_state": rule}})
    assert stage["events"] == {"PFS": deaths, "OS": deaths}
    assert stage["unknown_state"] == {"patients": 1, "later_events": 1}


def test_the_covariance_is_centred_on_each_endpoints_own_risk_set(last):
    model = {
        "states": ["well", "a", "b", "dead"],
        "transitions": [["well", "a"], ["a", "well"], ["well", "b"], ["b", "well"], ["well", "dead"]],
        "endpoints": {"A": ["a", "dead"], "B": ["b", "dead"]},
    }
    patients = [
        patient("dies", dead=5),
        patient("was in a", "experimental", 9, a=1, well=2),
        patient("was in b", "experimental", 9, b=3, well=4),
        patient("stays well", "experimental", 9),
    ]
    # By hand. Only the death hits both. Then 2/3 of each endpoint's risk set are treated, and one patient
    # of each arm is at risk for both: ((0 - 2/3)^2 + (1 - 2/3)^2) / 2. Centred on those two, it would be 1/4.
    covariance = last(patients, DESIGN | {"model": model})["covariance"]
    assert (covariance[0][1], covariance[1][0]) == pytest.approx((5 / 18, 5 / 18))


def test_weights_and_bounds_stay_as_planned_whatever_the_events(post):
    for cutoffs in ([6, 60], [30, 33]):
        stages = ok(post(illness_death(), cutoffs=cutoffs))["stages"]
        assert [s["critical_value"] for s in stages] == pytest.approx([2.372984, 1.677953], abs=1e-6)  # rpact

        assert stages[1]["combined_statistic"] == pytest.approx(
            norm.isf([s["p_value"] for s in stages]).sum() / 2**0.5
        )


def test_a_harmful_treatment_rejects_and_says_so(last):
    stage = last(illness_death(400, effect=3))
    assert stage["decision"] == "reject"
    assert stage["directions"][0]["direction"] == "more_events"
    assert "no_direction" in codes(stage)


def test_every_bad_patient_is_named(post):
    patients = [
        patient("after death", dead=3, progressed=4),
        patient("two deaths") | {"transitions": [{"to": "dead", "time": 1}, {"to": "dead", "time": 2}]},
        patient("before entry", follow_up=1, dead=-1),
        patient("arm", "placebo"),
        patient("state", cured=1),
        patient("state", dead=1),
        dated("dates", "control"),
        patient("no arm", None),
    ]
    errors = refused(post(patients), 422)["errors"]
    assert [(error["patient"], error["pointer"]) for error in errors] == [
        ("after death", "/patients/0/transitions/1"),
        ("two deaths", "/patients/1/transitions/1"),
        ("before entry", "/patients/2/transitions/0/time"),
        ("arm", "/patients/3/arm"),
        ("state", "/patients/4/transitions/0/to"),
        ("state", "/patients/5/id"),
        ("dates", "/patients/6/entry"),
        ("no arm", "/patients/7/arm"),
    ]


@pytest.mark.parametrize(
    ("cutoffs", "pointer"), [([2, 1], "/cutoffs/1"), ([1, 2, 3], "/cutoffs"), (["2025-01-01"], "/cutoffs/0")]
)
def test_bad_cutoffs(post, cutoffs, pointer):
    assert list(faults(post([patient("a")], cutoffs=cutoffs))) == [pointer]


@pytest.mark.parametrize(
    "weight",
    [
        {"from": "progressed", "to": "dead", "rho": 1, "gamma": 0},
        {"from": "dead", "to": "stable", "rho": 1},
        {"from": "stable", "to": "dead", "rho": 1, "breaks": [1], "values": [1, 2]},
    ],
)
def test_bad_weights(post, weight):
    assert list(faults(post([patient("a")], DESIGN | {"test": {"weights": [weight]}}))) == [
        "/design/test/weights/0"
    ]
