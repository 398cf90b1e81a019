"""Closed testing: which endpoints may be named, with the familywise error held at alpha.

The functions take one trial or a stack of them, with the stages along the last axis of each result.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from stagewise.stats.arrays import Flags, Floats, Ints
from stagewise.stats.chi_square import log_p_value, quadratic_form
from stagewise.stats.sequential.boundaries import Bounds
from stagewise.stats.sequential.decisions import Standing, standing


class Intersection(NamedTuple):
    """The stagewise test on the components of some endpoints, with the design's combination and bounds."""

    endpoints: tuple[int, ...]
    df: int
    statistic: Floats
    rank: Ints
    log_p: Floats
    standing: Standing


def intersections(bounds: Bounds, endpoints: int, score: Floats, covariance: Floats) -> list[Intersection]:
    """From each stage's cumulative figures. Small subsets come first, so the last is the global test."""
    owner = np.arange(score.shape[-1]) % endpoints
    found = []
    for size in range(1, endpoints + 1):
        for subset in combinations(range(endpoints), size):
            own = np.flatnonzero(np.isin(owner, subset))
            cumulative = covariance[..., own[:, None], own]
            statistic, rank = quadratic_form(
                np.diff(score[..., own], axis=-2, prepend=0.0),
                np.diff(cumulative, axis=-3, prepend=0.0),
                cumulative,
            )
            log_p = log_p_value(statistic, len(own))
            found.append(Intersection(subset, len(own), statistic, rank, log_p, standing(bounds, log_p)))
    return found


def claimed(tests: Sequence[Intersection], endpoint: int) -> Flags:
    """By stage: whether every subset that holds the endpoint has fallen, at that stage or before."""
    return np.asarray(np.all([t.standing.rejected for t in tests if endpoint in t.endpoints], axis=0))


def first_stage(rejected: Flags) -> int | None:
    """Counted from 1."""
    return int(np.argmax(rejected)) + 1 if rejected.any() else None
