"""The conditional power of a stack of trials: `planning.power.stopping_at`, for all of them at once."""

from functools import lru_cache

import numpy as np
from scipy import special

from stagewise.stats.arrays import Floats
from stagewise.stats.planning.power import stopping_at
from stagewise.stats.sequential.boundaries import Bounds
from stagewise.stats.stage_tests.base import Increment, StageTest

# In standard deviations of the running sum: paths below cannot recover, and those above are sure to reject.
_LOST, _SURE = -6.5, 12.0
# In each standard deviation of the narrower of the two increments that meet at a look.
_NODES = 2.5


def conditional_power(bounds: Bounds, log_p: Floats, test: StageTest, drift: Increment) -> Floats:
    """`log_p` is by trial, then stage so far; `drift` is by stage to come, then trial.

    The trials that go on after a stage are masses on nodes of the running sum. The nodes follow from the design
    alone, so the trials share them, and no trial's power depends on the others in its stack.
    """
    combination, done = bounds.combination, log_p.shape[1]
    if combination.method == "fisher" and done + 1 < combination.stages:
        # The density of Fisher's sum has kinks, in other places for each trial.
        trials = Increment(*(part.swapaxes(0, 1) for part in drift))
        each = (stopping_at(bounds, so_far, test, trials.at(i)) for i, so_far in enumerate(log_p.tolist()))
        return np.array([stopping.reject.sum() for stopping in each])

    def reaching(stage: int, added: Floats) -> Floats:
        return test.chance(drift.at(stage - done), combination.log_p_for(stage, added))

    sums, masses = combination.evidence(log_p)[None, :, -1], np.ones((1, len(log_p)))
    power = np.zeros(len(log_p))
    for stage in range(done, combination.stages - 1):
        nodes, to_masses = _grid(bounds, stage)
        tails = np.zeros((len(nodes), len(log_p)))
        for at, mass in zip(sums, masses, strict=True):
            tails += mass * reaching(stage, nodes[:, None] - at)
        power += tails[-1]
        sums, masses = nodes[:, None], to_masses @ tails
    return np.asarray(
        power + (masses * reaching(combination.stages - 1, bounds.upper[-1] - sums)).sum(axis=0)
    )


def _grid(bounds: Bounds, stage: int) -> tuple[Floats, Floats]:
    """Nodes between a stage's two bounds, and the matrix that goes with them."""
    combination, top = bounds.combination, min(bounds.upper[stage], _SURE)
    bottom = min(max(bounds.futility[stage], _LOST * np.sqrt(combination.information_rates[stage])), top)
    nodes, to_masses = _lobatto(
        int(_NODES * (top - bottom) / combination.weights[stage : stage + 2].min()) + 5
    )
    return bottom + (top - bottom) * (nodes + 1) / 2, to_masses


@lru_cache
def _lobatto(degree: int) -> tuple[Floats, Floats]:
    """The Gauss-Lobatto nodes on [-1, 1], and the matrix that turns a law's upper tails at them into its masses.

    It differentiates the polynomial through the tails and applies the quadrature weights, so no density is needed.
    """
    nodes = np.concatenate([[-1.0], special.roots_jacobi(degree - 1, 1, 1)[0], [1.0]])
    legendre, gaps = special.eval_legendre(degree, nodes), nodes[:, None] - nodes
    np.fill_diagonal(gaps, np.inf)
    derivative = legendre[:, None] / legendre / gaps
    np.fill_diagonal(derivative, -derivative.sum(axis=1))
    return nodes, -2 / (degree * (degree + 1)) * derivative / legendre[:, None] ** 2
