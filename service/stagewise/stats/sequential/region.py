"""The score increments with which a stage rejects, given the stages before it."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy

from stagewise.stats.arrays import Floats
from stagewise.stats.chi_square import MAX_LOG_P, log_p_value
from stagewise.stats.sequential.boundaries import Bounds
from stagewise.stats.sequential.decisions import running_after, settled


class Ellipse(NamedTuple):
    """Centred on 0. `angle` is that of the longer axis, in degrees from the first component towards the second."""

    components: tuple[int, int]
    semi_axes: tuple[float, float]
    angle: float


class Region(NamedTuple):
    """The stage rejects when its statistic is at least `statistic`; never, if that is None."""

    statistic: float | None
    p_value: float
    half_widths: tuple[float, ...] = ()
    ellipses: tuple[Ellipse, ...] = ()
    reason: str | None = None


def rejection_region(bounds: Bounds, earlier: Sequence[float], covariance: Floats, rank: int) -> Region:
    """`earlier` holds the earlier stages' log p-values, and `covariance` this stage's increment.

    With more than two components the boundary is an ellipsoid, and each ellipse is its shadow on one pair.
    """
    stage, df, outcome = len(earlier), len(covariance), settled(bounds, earlier)
    if outcome == 1:
        return Region(0.0, 1.0, reason="An earlier stage rejected, and that stands whatever this one shows.")
    if outcome == 0:
        return Region(None, 0.0, reason="A binding futility bound was crossed, so this stage cannot reject.")
    if np.isinf(bounds.upper[stage]):
        return Region(None, 0.0, reason="This stage spends no alpha, so it cannot reject.")
    needed = bounds.upper[stage] - running_after(bounds, earlier).sums[0]
    log_p = float(bounds.combination.log_p_for(stage, needed))
    if log_p >= MAX_LOG_P:
        return Region(0.0, 1.0, reason="The earlier stages suffice: this one rejects whatever it shows.")
    # By search, since the p-value itself can be too small for a double.
    statistic = scipy.optimize.brentq(
        lambda x: log_p_value(x, df) - log_p, 0, 4 * (df - log_p), xtol=1e-30, rtol=1e-13, maxiter=500
    )
    region = Region(float(statistic), float(np.exp(log_p)))
    if rank < df:
        return region._replace(reason="The covariance increment is singular, so the boundary is not closed.")
    return region._replace(
        half_widths=tuple(np.sqrt(statistic * covariance.diagonal()).tolist()),
        ellipses=tuple(_ellipse(pair, statistic * covariance) for pair in combinations(range(df), 2)),
    )


def _ellipse(pair: tuple[int, int], shape: Floats) -> Ellipse:
    values, vectors = np.linalg.eigh(shape[np.ix_(pair, pair)])
    minor, major = np.sqrt(values).tolist()
    return Ellipse(pair, (major, minor), float(np.degrees(np.arctan2(vectors[1, 1], vectors[0, 1])) % 180))
