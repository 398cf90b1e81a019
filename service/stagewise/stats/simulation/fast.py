"""A faster way to the score and covariance, for the designs that `fast_path` lists."""

from dataclasses import fields
from typing import NamedTuple

import numpy as np

from stagewise.stats.arrays import Floats, Ints, compiled
from stagewise.stats.score import LogRank
from stagewise.stats.simulation.keys import Keys, code_of
from stagewise.stats.simulation.moves import Moves
from stagewise.stats.simulation.scores import Scores
from stagewise.stats.stages import Design
from stagewise.stats.stays import ARM, HIT, IS_FIRST, IS_LAST, NEXT_RISK, NEXT_STATE, RISK, STATE

_NOT_AT_RISK = 0


class FastPath(NamedTuple):
    """Tables by code. Risk sets are numbered from 1."""

    leaves: Ints  # The risk set that the patient leaves when the stay ends.
    joins: Ints  # The one that the patient then joins.
    arm: Ints
    hits: Floats  # Also by endpoint.
    is_first: Floats


def fast_path(design: Design, moves: Moves) -> FastPath | None:
    """None unless the design is among those listed here. An option that is not named must have its default."""
    test = design.test
    if not (
        _sets_only(design, "test", "sequential")
        and _sets_only(test, "model", "arms", "hits", "ties", "unknown_state", "min_events")
        and len(test.arms) == 2
        and test.hits in ("first", "all")
        # Simulated times do not tie, and a simulated patient's state is always known.
        and test.ties in ("breslow", "hypergeometric")
        and test.unknown_state in ("censor", "carry_forward")
        and shares_risk_sets(moves)
    ):
        return None
    rows = moves.rows.astype(np.int64)
    goes_on_at_risk = (rows[:, NEXT_RISK] != 0) & (rows[:, IS_LAST] == 0)
    return FastPath(
        leaves=np.where(rows[:, RISK] != 0, rows[:, STATE] + 1, _NOT_AT_RISK),
        joins=np.where(goes_on_at_risk, rows[:, NEXT_STATE] + 1, _NOT_AT_RISK),
        arm=rows[:, ARM].copy(),
        hits=(rows[:, [HIT]] >> np.arange(test.df) & 1).astype(float),
        is_first=rows[:, IS_FIRST].astype(float),
    )


def _sets_only(options: Design | LogRank, *named: str) -> bool:
    others = (field for field in fields(options) if field.name not in named)
    return all(getattr(options, field.name) == field.default for field in others)


def states_at_risk(moves: Moves) -> int:
    return len(np.unique(moves.rows[moves.rows[:, RISK] != 0, STATE]))


def shares_risk_sets(moves: Moves) -> bool:
    """Whether the endpoints have one risk set between them in each state, as in every preset."""
    at_risk = moves.rows[moves.rows[:, RISK] != 0]
    return len(np.unique(at_risk[:, [STATE, RISK]], axis=0)) == states_at_risk(moves)


def fast_scores(fast: FastPath, keys: Keys) -> Scores:
    """An event in arm Z, where a share p of the risk set is treated, adds Z - p to the score of each endpoint
    that it hits, and p(1 - p) to the covariance of each pair of them."""
    count, share, variance = _sums_by_code(keys, fast.leaves, fast.joins, fast.arm).transpose(2, 0, 1)
    return Scores(
        score=np.einsum("tc,ce->te", count * fast.arm - share, fast.hits),
        covariance=np.einsum("tc,cef->tef", variance, fast.hits[:, :, None] * fast.hits[:, None, :]),
        events=np.einsum("tc,ce->te", count, fast.hits),
        patients=np.einsum("tc,c->t", count, fast.is_first),
    )


@compiled
def _sums_by_code(keys: Keys, leaves: Ints, joins: Ints, arm: Ints) -> Floats:
    """By trial and code: the stays, and their sums of p and p(1 - p).

    Goes back in time and undoes each move, so that the risk sets start empty.
    """
    sums = np.zeros((len(keys.lengths), len(arm), 3))
    inverse = 1 / np.maximum(np.arange(keys.times.shape[1] + 1), 1)
    at_risk = np.empty((max(leaves.max(), joins.max()) + 1, 2), dtype=np.int64)
    for trial, length in enumerate(keys.lengths):
        at_risk[:] = 0
        own, total = keys.times[trial], sums[trial]
        for i in range(length - 1, -1, -1):
            code = code_of(own[i], keys.mask)
            left, joined, own_arm = leaves[code], joins[code], arm[code]
            at_risk[left, own_arm] += 1
            if joined != _NOT_AT_RISK:
                at_risk[joined, own_arm] -= 1
            share = at_risk[left, 1] * inverse[at_risk[left, 0] + at_risk[left, 1]]
            total[code, 0] += 1
            total[code, 1] += share
            total[code, 2] += share * (1 - share)
    return sums
