"""Landmark rates, follow-up, accrual, strata and cumulative incidence.

The values from R are of survival 3.5-3, with `d` the deaths and `r` the recurrences of the colon trial, without Lev.
"""

import numpy as np
import pytest

from tests.api.test_descriptions import at, colon, describe, ratio
from tests.support.patients import DESIGN, illness_death, patient, survival
from tests.support.scenarios import ILLNESS_DEATH
from tests.support.shared import reference

SURVIVAL = DESIGN | {"model": "single_event"}
COMPETING = {
    "states": ["stable", "progressed", "dead"],
    "transitions": ILLNESS_DEATH,
    "endpoints": {"TTP": ["progressed"], "OS": ["dead"]},
}


def rates(landmarks):
    return np.array([[mark["share"], *mark["interval"]] for mark in landmarks])


def test_landmark_rates_match_r(stateless):
    # summary(survfit(Surv(time, status) ~ rx, d, conf.type = "log-log"), times = c(730, 1096, 1826))
    control, treated = (arm["landmarks"] for arm in colon(stateless)["endpoints"][1]["arms"])
    assert [mark["time"] for mark in control] == [730, 1096, 1826]
    assert rates([control[0], control[2], treated[1]]) == pytest.approx(
        np.array(
            [
                [0.7614791810, 0.7103855312, 0.8048133728],
                [0.5256685295, 0.4689660852, 0.5791759189],
                [0.7434210526, 0.6904133138, 0.7887618390],
            ]
        )
    )


def test_follow_up_matches_r(stateless):
    # quantile(survfit(Surv(time, 1 - status) ~ rx, d, conf.type = "log-log"), 0.5), and with ~ 1
    found = colon(stateless)
    curves = [found["follow_up"], *found["follow_up_by_arm"]]
    medians = [[each["median"], *each["median_interval"]] for each in curves]
    assert medians == [[2332, 2290, 2394], [2299, 2231, 2394], [2360, 2300, 2456]]
    # summary(survfit(Surv(time, 1 - status) ~ rx, d), times = 2500)
    assert [at(each["curve"], 2500) for each in curves[1:]] == pytest.approx([0.3487904443, 0.3635014815])


def test_each_stratum_matches_r(stateless):
    # coxph(Surv(time, status) ~ rx, d, subset = node4 == 0, ties = "breslow"), and with node4 == 1
    few, many = colon(stateless, "colon_stratified")["endpoints"][1]["strata"]
    assert (few["stratum"], many["stratum"]) == ("0", "1")
    assert ratio(few["arms"][1]) == pytest.approx([0.6590795398, 0.4885342936, 0.8891614068])
    assert ratio(many["arms"][1]) == pytest.approx([0.7318769866, 0.5046382963, 1.061441289])
    assert [(arm["events"], arm["patients"]) for arm in many["arms"]] == [(64, 87), (50, 79)]
    assert colon(stateless)["endpoints"][1]["strata"] == []


def test_cumulative_incidence_matches_r(stateless):
    # r$cause <- factor(ifelse(r$status == 1, 1, 2 * d$status), 0:2)
    # summary(survfit(Surv(time, cause) ~ rx, r, conf.type = "log-log"), times = c(730, 1096, 1826))
    request = reference("analysis/colon")["request"]
    found = describe(stateless, request["patients"], request["design"] | {"model": COMPETING})
    control, treated = (arm["cumulative_incidence"] for arm in found["endpoints"][0]["arms"])
    assert rates(
        [control["landmarks"][0], control["landmarks"][2], treated["landmarks"][2]]
    ) == pytest.approx(
        np.array(
            [
                [0.4226886331, 0.3677050853, 0.4765534609],
                [0.5438952832, 0.4871537684, 0.5970821227],
                [0.3786264603, 0.3241486167, 0.4328867562],
            ]
        )
    )
    assert at(control["curve"], 1096) == pytest.approx(0.4864816069)
    assert at(control["competing_curve"], 1826) == pytest.approx(0.03192976937)
    assert (control["competing_events"], treated["competing_events"]) == (13, 15)
    assert found["endpoints"][1]["arms"][0]["cumulative_incidence"] is None


def test_cumulative_incidence_by_hand(stateless):
    patients = [
        patient(1, dead=1),
        patient(2, progressed=2, dead=2),
        patient(3, follow_up=3),
        patient(4, progressed=4, dead=9),
        patient(5, dead=6),
    ]
    found = describe(stateless, patients, DESIGN | {"model": COMPETING})["endpoints"][0]["arms"][0]
    incidence = found["cumulative_incidence"]
    # Just before months 2, 4 and 6, the shares with neither event are 4/5, 3/5 and 3/10.
    assert [at(incidence["curve"], time) for time in (1, 2, 6)] == pytest.approx([0, 1 / 5, 1 / 5 + 3 / 10])
    assert at(incidence["competing_curve"], 6) == pytest.approx(1 / 5 + 3 / 10)
    assert (incidence["censored_at"], found["censored_at"]) == ([3], [1, 3, 6])


def test_a_landmark_is_null_beyond_an_arms_follow_up_unless_all_have_died(stateless):
    def shares(experimental):
        (endpoint,) = describe(stateless, survival([-13] * 4, experimental), SURVIVAL)["endpoints"]
        assert endpoint["arms"][0]["landmarks"][-1] == {"time": 12, "share": 1, "interval": None}
        return [mark["share"] for mark in endpoint["arms"][1]["landmarks"]]

    assert shares([3, -6]) == [0.5, 0.5, None]
    assert shares([3, 6]) == [0.5, 0, 0]
    assert shares([]) == [None] * 3


def test_accrual_and_follow_up_stop_at_the_cut_off(stateless):
    patients = [patient(i, entry=entry, follow_up=20) for i, entry in enumerate([4, 1, 4, 10, 11])]
    patients[0]["state_known_until"] = 1  # Survival is still followed.
    found = describe(stateless, patients, cutoff=10)
    assert found["accrual"] == {"moments": [1, 4, 10], "patients": [1, 3, 4]}
    assert found["follow_up"]["median"] == 6  # Of 0, 6, 6 and 9.
    dated = [{"id": "a", "arm": "control", "entry": "2021-03-01", "last_contact": "2021-04-01"}]
    assert describe(stateless, dated)["accrual"] == {"moments": ["2021-03-01"], "patients": [1]}
    assert describe(stateless, [patient(1, entry=None, dead=2)])["accrual"] is None


def test_empty_sparse_and_missing_strata(stateless):
    def listed(patients, design):
        strata = describe(stateless, patients, design, cutoff=30)["endpoints"][0]["strata"]
        return [
            (s["stratum"], sum(arm["patients"] for arm in s["arms"]), s["arms"][1]["interval"] is not None)
            for s in strata
        ]

    patients = [p | {"stratum": "b"} for p in illness_death(40)] + [patient("one", dead=1) | {"stratum": "a"}]
    patients.append(patient("late", entry=31) | {"stratum": "c"})
    declared = listed(patients, DESIGN | {"strata": ["d", "c", "b", "a"]})
    assert declared == [("d", 0, False), ("c", 0, False), ("b", 40, True), ("a", 1, False)]
    assert listed([*patients, patient("none")], DESIGN) == [
        (None, 1, False),
        ("a", 1, False),
        ("b", 40, True),
    ]


def test_the_smallest_of_many_strata_share_one_stratified_estimate(stateless):
    patients = [
        p | {"stratum": f"site {i // 12 if i < 228 else i // 4}"} for i, p in enumerate(illness_death(300))
    ]
    *largest, others = describe(stateless, patients)["endpoints"][0]["strata"]
    assert [each["stratum"] for each in largest] == [f"site {i}" for i in range(19)]
    assert (others["stratum"], others["strata"]) == (None, 18)
    alone = describe(stateless, patients[228:])["endpoints"][0]["arms"][1]
    assert ratio(others["arms"][1]) == pytest.approx(ratio(alone))
