import numpy as np
import pytest
from scipy import integrate, stats

from stagewise.stats import Boundary, Combination, Sequential, boundaries
from stagewise.stats.sequential.decisions import conditional_error, decide, standing


def bounds_for(method="inverse_normal", stages=2, family="pocock", **options):
    rates = tuple(np.arange(1, stages + 1) / stages)
    return boundaries(Sequential(Combination(method, rates), boundary=Boundary(family), **options))


@pytest.mark.parametrize("method", ["inverse_normal", "fisher"])
@pytest.mark.parametrize("family", ["pocock", "spending_obrien_fleming"])
@pytest.mark.parametrize("stages", [1, 3, 10])
@pytest.mark.parametrize("binding", [False, True])
def test_uniform_p_values_are_rejected_at_the_stated_rates(method, family, stages, binding):
    bounds = bounds_for(method, stages, family, futility=(0.8,) * (stages - 1), binding=binding)
    runs = 200_000
    rates = standing(bounds, np.log(np.random.default_rng(0).random((runs, stages)))).rejected.mean(axis=0)
    assert bounds.cumulative_alpha[-1] == pytest.approx(0.05, abs=1e-8)
    np.testing.assert_allclose(rates, bounds.cumulative_alpha, atol=4 * np.sqrt(0.05 * 0.95 / runs))


def test_the_conditional_error_of_two_stages_has_its_closed_form():
    normal, fisher = bounds_for(), bounds_for("fisher")
    expected = stats.norm.sf(normal.critical_values[1] * np.sqrt(2) - stats.norm.isf(0.2))
    assert conditional_error(normal, np.log([0.2])) == pytest.approx(expected)
    assert conditional_error(fisher, np.log([0.2])) == pytest.approx(fisher.critical_values[1] / 0.2)


@pytest.mark.parametrize("method", ["inverse_normal", "fisher"])
@pytest.mark.parametrize("binding", [False, True])
def test_the_conditional_error_averages_to_alpha(method, binding):
    bounds = bounds_for(method, 3, futility=(0.6, 0.4), binding=binding)
    mean, _ = integrate.quad(
        lambda p: conditional_error(bounds, np.log([p])),
        0,
        1,
        points=[bounds.local_levels[0], 0.6],
        epsabs=1e-6,
    )
    assert mean == pytest.approx(0.05, abs=2e-6)


@pytest.mark.parametrize(
    ("p_values", "binding", "decision"),
    [
        ([0.2], False, "continue"),
        ([0.001], False, "reject"),
        ([0.001, 0.999, 0.999], True, "reject"),
        ([0.7], False, "stop_for_futility"),
        ([0.7, 1e-9], False, "reject"),
        ([0.7, 1e-9], True, "stop_for_futility"),
        ([0.4, 0.4, 0.4], False, "not_rejected"),
    ],
)
def test_decisions(p_values, binding, decision):
    assert decide(bounds_for(stages=3, futility=(0.5, 0.5), binding=binding), np.log(p_values)) == decision


def test_fishers_futility_bound_is_on_the_stages_own_p_value():
    p_values = np.log([0.05, 0.6])
    assert decide(bounds_for("fisher", 3, futility=(0.5, 0.5)), p_values) == "stop_for_futility"
    assert decide(bounds_for("inverse_normal", 3, futility=(0.5, 0.5)), p_values) == "continue"
