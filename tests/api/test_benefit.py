"""The one-sided test, like histories and unassessed twins, through the routes."""

import numpy as np
import pytest
from scipy.stats import norm

from tests.support.patients import illness_death, patient, survival
from tests.support.service import faults, ok
from tests.support.shared import reference

BENEFIT = {"time_unit": "months", "test": {"alternative": "benefit"}}
POWER = reference("confirmatory/power")


def with_test(design=BENEFIT, **options):
    return design | {"test": design["test"] | options}


def codes(result):
    return {warning["code"] for warning in result["warnings"]}


@pytest.fixture
def stages(stateless):
    def analysed(patients, design=BENEFIT, **more):
        return ok(stateless.post("/v1/analyses", json={"design": design, "patients": patients, **more}))[
            "stages"
        ]

    return analysed


@pytest.mark.parametrize(
    "name",
    [
        "by_hand",
        "scans_separate",
        "colon_history",
        "prothr_history",
        "udca_benefit",
        "udca_harm",
        "udca_weighted",
    ],
)
def test_the_reference_analyses(stages, name):
    case = reference(f"confirmatory/{name}")
    for stage, expected in zip(stages(**case["request"]), case["expected"], strict=True):
        for field, value in expected.items():
            if field in ("events", "decision"):
                assert stage[field] == value
            else:
                np.testing.assert_allclose(stage[field], value, rtol=0, atol=1e-6)


@pytest.mark.parametrize("case", [case for case in POWER if "power" in case["expected"]])
def test_the_reference_powers(stateless, case):
    found, expected = ok(stateless.post(case["route"], json=case["request"])), case["expected"]
    assert found["power"] == pytest.approx(expected["power"], abs=2e-3)
    for stage, wanted in zip(found["stages"], expected["stages"], strict=True):
        assert stage["reject_probability"] == pytest.approx(wanted["reject_probability"], abs=2e-3)


def test_alpha_is_one_sided_unless_it_is_given(stages):
    patients = illness_death()
    assert stages(patients, BENEFIT | {"stages": 1})[0]["critical_value"] == pytest.approx(norm.isf(0.025))
    given = BENEFIT | {"stages": 1, "alpha": 0.05}
    assert stages(patients, given)[0]["critical_value"] == pytest.approx(norm.isf(0.05))


def test_a_harmful_drug_stops_for_futility_where_the_two_sided_test_rejects(stages):
    patients, futility = illness_death(400, effect=2.5), {"futility": {"p_values": [0.5]}}
    harmful = with_test(endpoint_weights={"PFS": 1, "OS": 1}) | futility
    assert stages(patients, harmful, cutoffs=[24])[0]["decision"] == "stop_for_futility"
    assert stages(patients, {"time_unit": "months"} | futility, cutoffs=[24])[0]["decision"] == "reject"


def test_a_good_endpoint_has_its_sign_reversed(stages):
    # By hand: U = -0.5 and V = 0.25.
    design, patients = BENEFIT | {"model": "single_event"}, survival([3], [8])
    assert stages(patients, design)[0]["z_scores"] == {"OS": pytest.approx(1)}
    assert stages(patients, with_test(design, good_endpoints=["OS"]))[0]["p_value"] == pytest.approx(
        norm.sf(-1)
    )


def test_a_component_without_variance_is_left_out(stages):
    patients = [patient("a", progressed=3, follow_up=9), patient("b", "experimental", follow_up=9)]
    (stage,) = stages(patients)
    assert stage["z_scores"] == {"PFS": pytest.approx(1), "OS": None}
    assert stage["p_value"] == pytest.approx(norm.sf(1))
    assert "component_left_out" in codes(stage)
    assert stages([patient("a", follow_up=9), patient("b", "experimental", follow_up=9)])[0]["p_value"] == 0.5


@pytest.mark.parametrize("options", [{}, {"endpoint_weights": {"PFS": 3, "OS": 1}}])
def test_the_boundary_holds_the_points_with_the_critical_p_value(stages, options):
    stage = stages(illness_death(effect=0.8), with_test(**options), cutoffs=[18, 40])[1]
    (line,), covariance = stage["rejection_region"]["lines"], np.array(stage["covariance_increment"])
    rho = covariance[0, 1] / np.sqrt(covariance.diagonal().prod())
    assert line["point"] == list(stage["z_scores"].values())
    for z in np.array(line["vertices"]):
        simes = min(2 * norm.sf(z.max()), norm.sf(z.min()))
        p = norm.sf((3 * z[0] + z[1]) / np.sqrt(10 + 6 * rho)) if options else simes
        assert p == pytest.approx(stage["rejection_region"]["critical_p_value"])


def test_a_stay_that_begins_on_an_edge_is_in_the_upper_band(stages):
    def os_score(progressed):
        patients = [
            patient("a", progressed=progressed, dead=progressed + 1),
            patient("b", "experimental", progressed=5, follow_up=20),
        ]
        return stages(patients, with_test(compare="history"))[0]["score"][1]

    assert (os_score(3.99), os_score(4), os_score(7.99), os_score(8)) == (0, -0.5, -0.5, 0)


def test_equal_numbers_of_days_in_a_state_stay_tied(stages):
    def dated(name, arm, progressed, dead):
        moves = [{"to": "progressed", "date": progressed}, {"to": "dead", "date": dead}]
        return {"id": name, "arm": arm, "entry": "2025-01-01", "transitions": moves}

    for day in range(10, 20):
        patients = [
            dated("a", "control", "2025-05-10", "2025-08-10"),
            dated("b", "experimental", f"2025-05-{day}", f"2025-08-{day}"),
        ]
        (stage,) = stages(patients, with_test(compare="history"))
        assert (stage["score"][1], stage["covariance"][1][1]) == (0, 0.5)


@pytest.mark.parametrize(
    ("design", "pointer"),
    [
        (BENEFIT | {"arms": ["a", "b", "c"]}, "alternative"),
        (with_test(endpoint_weights={"PFS": 1}), "endpoint_weights"),
        (with_test(endpoint_weights={"PFS": 0, "OS": 0}), "endpoint_weights"),
        (with_test(endpoint_weights={"PFS": 1, "OS": -1}), "endpoint_weights/OS"),
        (with_test(endpoint_weights={"PFS": 1, "os": 1}), "endpoint_weights/os"),
        (with_test(alternative="difference", endpoint_weights={"PFS": 1, "OS": 1}), "endpoint_weights"),
        (with_test(alternative="difference", good_endpoints=["OS"]), "good_endpoints"),
        (with_test(good_endpoints=["response"]), "good_endpoints/0"),
        (with_test(history_breaks=[1, 2]), "history_breaks"),
    ],
)
def test_options_that_do_not_fit_are_refused_by_name(stateless, design, pointer):
    response = stateless.post("/v1/analyses", json={"design": design, "patients": [patient("a")]})
    assert list(faults(response)) == [f"/design/test/{pointer}"]


def test_the_markov_check_informs_under_history_and_warns_without(stateless):
    rng = np.random.default_rng(0)
    patients = [
        patient(i, ("control", "experimental")[i % 2], progressed=time, dead=time + rng.exponential(3 * time))
        for i, time in enumerate(rng.exponential(6, 400))
    ]
    plain, by_history = (
        ok(stateless.post("/v1/descriptions", json={"design": design, "patients": patients}))
        for design in (BENEFIT, with_test(compare="history"))
    )
    assert plain["markov_checks"] == by_history["markov_checks"]
    assert "markov_doubt" in codes(plain) - codes(by_history)


def test_the_ordinary_analyses_do_not_depend_on_unknown_state(stateless):
    request = reference("confirmatory/scans_separate")["request"]
    described = [
        ok(
            stateless.post(
                "/v1/descriptions",
                json={
                    "design": with_test(request["design"], unknown_state=choice),
                    "patients": request["patients"],
                },
            )
        )["endpoints"]
        for choice in ("censor", "carry_forward", "separate")
    ]
    assert described[0] == described[1] == described[2]


def test_the_best_weights_need_the_fewest_patients_and_bad_ones_warn(stateless):
    request = POWER[0]["request"] | {"power": 0.8}

    def size(**options):
        return ok(
            stateless.post(
                "/v1/sample-size", json=request | {"design": with_test(request["design"], **options)}
            )
        )

    simes = size()
    best = simes["best_weights"]
    assert best["patients_saved"] == simes["patients"] - best["patients"] > 0
    at_best = size(endpoint_weights=best["endpoint_weights"])
    assert (at_best["patients"], at_best["simes"]["patients"]) == (best["patients"], simes["patients"])
    others = [size(endpoint_weights={"PFS": share, "OS": 1 - share}) for share in (0.1, 0.6, 0.9)]
    assert min(other["patients"] for other in others) >= best["patients"]
    assert "weights_cost_patients" in codes(others[0]) - codes(at_best)
