import pytest

from tests.support.scenarios import BEYOND_THE_PAPER, DELAYED, scenario
from tests.support.service import ok
from tests.support.shared import reference
from tests.support.simulate import simulate

LATE = ["stepwise weight", "Fleming-Harrington weight"]


def test_fleming_harrington_gives_rs_peto_test(stateless):
    patients = [
        p | {"transitions": [t for t in p["transitions"] if t["to"] == "dead"]}
        for p in reference("analysis/colon")["request"]["patients"]
    ]
    test = {"ties": "hypergeometric", "weights": [{"from": "alive", "to": "dead", "rho": 1}]}
    design = {
        "model": "single_event",
        "arms": ["Obs", "Lev+5FU"],
        "time_unit": "days",
        "stages": 1,
        "test": test,
    }
    (stage,) = ok(stateless.post("/v1/analyses", json={"design": design, "patients": patients}))["stages"]
    found = {"score": stage["score"][0], "variance": stage["covariance"][0][0]}
    assert found == pytest.approx(reference("colon_follow_up")["death_only_model_rho_1"], abs=1e-6)


@pytest.mark.parametrize("name", LATE)
def test_a_weighted_test_keeps_its_level(name):
    alike = {"hazards": [hazard | {"hazard_ratio": 1} for hazard in DELAYED["hazards"]]}
    found = simulate(BEYOND_THE_PAPER[name] | {"true_assumptions": alike}, 10_000)
    assert found.rejection_rate == pytest.approx(0.05, abs=4 * found.standard_error)


@pytest.mark.parametrize("name", LATE)
def test_a_late_weight_gains_power_under_a_delayed_effect(stateless, name):
    # That simulation gives these analytic powers is tested with the other models beyond the paper's.
    bodies = BEYOND_THE_PAPER[name], scenario(DELAYED)
    weighted, plain = (ok(stateless.post("/v1/power", json=body))["power"] for body in bodies)
    assert weighted > plain
