"""The score and covariance of a batch of cut trials, from their sorted keys."""

from typing import NamedTuple

import numpy as np

from stagewise.stats.arrays import Floats, Ints, compiled, index
from stagewise.stats.score import LogRank
from stagewise.stats.simulation.moves import Moves
from stagewise.stats.stays import ARM, HIT, IS_FIRST, IS_LAST, NEXT_RISK, NEXT_STATE, RISK, STATE, Stays
from stagewise.stats.sweep import sweep
from stagewise.stats.weights import WeightTable

# The bits of one state's count on the fast path.
_FIELD = 16
_FULL = (1 << _FIELD) - 1


class Scores(NamedTuple):
    """With the trials along the first axis."""

    score: Floats
    covariance: Floats
    events: Floats
    patients: Floats


@compiled
def general_scores(
    keys: Ints, lengths: Ints, moves: Moves, arms: int, weights: WeightTable, out: Scores
) -> None:
    """By the kernel of real analyses. Simulated times do not tie, so both tie rules agree."""
    rows = np.empty((keys.shape[1], moves.rows.shape[1]), dtype=np.int32)
    for trial, length in enumerate(lengths):
        bits = keys[trial]
        for i in range(length):
            for column in range(rows.shape[1]):
                rows[i, column] = moves.rows[bits[i] & moves.mask, column]
            out.patients[trial] += rows[i, IS_FIRST]
            for e in range(out.events.shape[1]):
                out.events[trial, e] += rows[i, HIT] >> e & 1
        stays = Stays(bits[:length].view(np.float64), rows[:length])
        sweep(stays, arms, weights, False, out.score[trial], out.covariance[trial])


class FastPath(NamedTuple):
    """By code: what a stay adds to the pooled and the treated counts going back in time, where its state's
    count lies in them, and its arm, hits and whether it is a patient's first."""

    steps: Ints
    arm: Floats
    hits: Floats
    is_first: Floats


def fast_path(test: LogRank, moves: Moves, patients: int) -> FastPath | None:
    """For two arms, no weights, and endpoints that share one risk set in each state, as in every preset."""
    rows = moves.rows.astype(np.int64)
    at_risk = rows[rows[:, RISK] != 0]
    states = np.unique(at_risk[:, STATE])
    shared = len(np.unique(at_risk[:, [STATE, RISK]], axis=0)) == len(states)
    if len(test.arms) > 2 or test.weights or not shared or len(states) * _FIELD > 64 or patients > _FULL // 2:
        return None
    shift = np.zeros(len(test.model.states), dtype=np.int64)
    shift[states] = _FIELD * np.arange(len(states))
    joins = (rows[:, RISK] != 0) << shift[rows[:, STATE]]
    leaves = ((rows[:, NEXT_RISK] != 0) & (rows[:, IS_LAST] == 0)) << shift[rows[:, NEXT_STATE]]
    steps = np.column_stack([joins - leaves, (joins - leaves) * rows[:, ARM], shift[rows[:, STATE]]])
    hits = rows[:, [HIT]] >> np.arange(test.df) & 1
    return FastPath(steps, rows[:, ARM].astype(float), hits.astype(float), rows[:, IS_FIRST].astype(float))


def fast_scores(keys: Ints, lengths: Ints, mask: int, fast: FastPath) -> Scores:
    """With one risk set and no ties, an event adds Z - p to its scores and p(1 - p) to their covariance."""
    count, share, variance = _sums_by_code(keys, lengths, mask, fast.steps).transpose(2, 0, 1)
    return Scores(
        score=np.einsum("tc,ce->te", count * fast.arm - share, fast.hits),
        covariance=np.einsum("tc,cef->tef", variance, fast.hits[:, :, None] * fast.hits[:, None, :]),
        events=np.einsum("tc,ce->te", count, fast.hits),
        patients=np.einsum("tc,c->t", count, fast.is_first),
    )


@compiled
def _sums_by_code(keys: Ints, lengths: Ints, mask: int, steps: Ints) -> Floats:
    """Goes back in time, so that the risk sets start empty. All their sizes fit in two integers."""
    inverse = 1 / np.maximum(np.arange(keys.shape[1] + 1), 1)
    sums = np.zeros((len(lengths), len(steps), 3))
    for trial, length in enumerate(lengths):
        own, total, pooled, treated = keys[trial], sums[trial], 0, 0
        for i in range(length):
            code = index(own[index(length - 1 - i)] & mask)
            pooled += steps[code, 0]
            treated += steps[code, 1]
            share = (treated >> steps[code, 2] & _FULL) * inverse[index(pooled >> steps[code, 2] & _FULL)]
            total[code, 0] += 1
            total[code, 1] += share
            total[code, 2] += share * (1 - share)
    return sums
