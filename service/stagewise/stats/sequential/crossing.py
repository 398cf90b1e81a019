"""The probability of crossing each bound, by integrating the running sum from stage to stage."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stagewise.stats.arrays import Floats
from stagewise.stats.sequential.combination import Combination
from stagewise.stats.sequential.laws import Law
from stagewise.stats.sequential.running import Running


class Stopping(NamedTuple):
    """For each stage still to come, the probability of stopping there."""

    reject: Floats
    futility: Floats


def stopping_probabilities(
    combination: Combination, upper: Floats, futility: Floats, laws: Sequence[Law], running: Running
) -> Stopping:
    """`upper` and `futility` hold every stage's bounds; `laws` holds one law for each stage to come.

    With g_k the density of the running sum among trials that go on after stage k, and X the next stage's term,

        P(reject at k + 1) = integral of g_k(s) P(X >= upper_{k+1} - s) ds,

    and g_{k+1} is the convolution of g_k with the density of X, cut off at the bounds.
    Source: Armitage, McPherson and Rowe (1969), JRSS A 132, 235-244.
    """
    rule, reject, futile = combination.sum, np.zeros(len(laws)), np.zeros(len(laws))
    for i, law in enumerate(laws):
        stage = running.done
        reject[i] = rule.exceeding(running, law, upper[stage])
        if stage + 1 == combination.stages:
            break
        if np.isfinite(futility[stage]):
            floor = futility[stage] + (0.0 if rule.futility_on_sum else running.sums)
            going_on = rule.exceeding(running, law, np.minimum(floor, upper[stage]))
            futile[i] = max(running.masses.sum() - going_on, 0.0)
        running = rule.advance(running, law, upper[stage], futility[stage])
    return Stopping(reject, futile)
