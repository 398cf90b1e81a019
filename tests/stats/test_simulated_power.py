"""The stacked conditional power, against the service's integration of one trial at a time."""

import numpy as np
import pytest

from stagewise.stats.planning.power import stopping_at
from stagewise.stats.simulation.power import conditional_power
from stagewise.stats.stage_tests.base import Increment
from tests.support.scenarios import BEYOND_THE_PAPER, RECOMMENDED, plan, scenario, with_test
from tests.support.simulate import prepared

THREE = scenario(planned=plan(12, 22, 36), stages=3)
BY_WEIGHTS = RECOMMENDED | {"endpoint_weights": {"PFS": 0.6, "OS": 0.4}}
# With each, the error of the service's own integration, which holds Simes's law as a spline.
DESIGNS = {
    "three stages": (THREE, 1e-7),
    "futility": (BEYOND_THE_PAPER["three stages"], 1e-7),
    "Fisher": (BEYOND_THE_PAPER["Fisher"], 1e-7),
    "five stages": (scenario(planned=plan(8, 14, 20, 28, 36), stages=5), 1e-7),
    "close looks": (scenario(planned=plan(12, 22, 36), stages=3, information_rates=[0.5, 0.98, 1]), 1e-7),
    "very early looks": (
        scenario(planned=plan(12, 22, 36), stages=3, information_rates=[0.01, 0.03, 1]),
        1e-7,
    ),
    "endpoint weights": (with_test(THREE, **BY_WEIGHTS), 1e-7),
    "Simes": (with_test(THREE, **RECOMMENDED), 1e-5),
}


def assert_agrees(body, tolerance, variances=(1.0, 1.0)):
    design, rng, trials = prepared(body)[1].setup.design, np.random.default_rng(1), 25
    left, test = design.sequential.stages - 1, design.test.stage_test
    covariance = np.array([[1, 0.6], [0.6, 1]]) * np.sqrt(np.outer(variances, variances))
    covariance = np.broadcast_to(covariance, (left, trials, 2, 2))
    drift = Increment(rng.normal(-0.7, 1.2, (left, trials, 2)), covariance, covariance)
    log_p = np.log(rng.uniform(0.001, 0.999, (trials, 1)))
    expected = [
        stopping_at(design.bounds, log_p[i], test, Increment(*(part[:, i] for part in drift))).reject.sum()
        for i in range(trials)
    ]
    assert np.ptp(expected) > 0.5
    np.testing.assert_allclose(
        conditional_power(design.bounds, log_p, test, drift), expected, rtol=0, atol=tolerance
    )


@pytest.mark.parametrize("name", DESIGNS)
def test_a_stack_has_the_power_that_the_service_finds_for_each_trial(name):
    assert_agrees(*DESIGNS[name])


def test_an_endpoint_without_information_is_left_out():
    assert_agrees(with_test(THREE, **RECOMMENDED), 1e-7, variances=(1.0, 0.0))
