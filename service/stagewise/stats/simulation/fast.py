"""A faster way to the score and covariance, for the designs that `fast_path` lists.

One kernel serves them all. It knows only the tables of `FastPath`, so any log-rank statistic whose endpoints share
their risk sets needs no more than tables of its own.
"""

from dataclasses import fields
from typing import NamedTuple

import numpy as np

from stagewise.stats.arrays import Codes, Floats, Ints, compiled
from stagewise.stats.score import LogRank
from stagewise.stats.simulation.keys import Keys, unpack
from stagewise.stats.simulation.moves import Moves
from stagewise.stats.simulation.scores import Scores
from stagewise.stats.stages import Design
from stagewise.stats.stays import ARM, HIT, IS_FIRST, IS_LAST, NEXT_RISK, NEXT_STATE, RISK, STATE
from stagewise.stats.weights import UNWEIGHTED, WeightTable, weight_at, weight_table

_NOT_AT_RISK = 0
_HONOURED = (
    *("model", "arms", "hits", "weights", "compare", "history_breaks"),
    # Simulated times do not tie, and simulated patients are of one stratum, and `scans` applies `unknown_state`.
    *("ties", "strata", "unknown_state"),
    # These act on the score once it is found.
    *("min_events", "alternative", "endpoint_weights", "good_endpoints"),
)


class FastPath(NamedTuple):
    """The arrays are tables by code. Risk sets are numbered from 1, and each band has its own."""

    leaves: Ints  # The risk set that the patient leaves when the stay ends.
    joins: Ints  # The one that the patient then joins, if the clock runs on.
    hits: Floats  # Also by endpoint.
    rows: Codes  # As in `Moves`.
    arms: int
    weights: WeightTable | None


def fast_path(design: Design, moves: Moves) -> FastPath | None:
    """None unless the design is among those listed here. An option that is not named must have its default."""
    test = design.test
    if not (
        _sets_only(design, "test", "sequential", "claims")
        and _sets_only(test, *_HONOURED)
        and test.hits in ("first", "all")
        and test.compare in ("state", "history")
        and shares_risk_sets(moves)
    ):
        return None
    rows = moves.rows.astype(np.int64)
    goes_on_at_risk = (rows[:, NEXT_RISK] != 0) & (rows[:, IS_LAST] == 0) & (test.compare == "state")
    return FastPath(
        leaves=np.where(rows[:, RISK] != 0, rows[:, STATE] + 1, _NOT_AT_RISK),
        joins=np.where(goes_on_at_risk, rows[:, NEXT_STATE] + 1, _NOT_AT_RISK),
        hits=(rows[:, [HIT]] >> np.arange(len(test.model.endpoints)) & 1).astype(float),
        rows=moves.rows,
        arms=len(test.arms),
        weights=weight_table(test.model, test.weights, moves.has_twins(test)) if test.weights else None,
    )


def ordinary_path(moves: Moves, endpoint: int) -> FastPath:
    """For the keys of `first_event_keys`: two arms, and one risk set that everyone is in from entry."""
    everyone, hits = np.ones(len(moves.rows), dtype=np.int64), moves.rows[:, [HIT]] >> endpoint & 1
    return FastPath(everyone, everyone * _NOT_AT_RISK, hits.astype(float), moves.rows, 2, None)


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
    """An event of weight Q, where arm a has a share p_a of the risk set, adds Q (Z_a - p_a) to that arm's score for
    each endpoint that it hits, and Q^2 p_a ([a = b] - p_b) to the covariance of each pair of them."""
    weights = np.empty((0, 0)) if fast.weights is None else _weights(keys, fast.rows, fast.weights)
    arm, treated = fast.rows[:, ARM].astype(np.int64), tuple(range(1, fast.arms))
    count, score, covariance = _sums_by_code(keys, fast.leaves, fast.joins, arm, treated, weights)
    trials, d = len(count), fast.hits.shape[1]
    df, both = len(treated) * d, fast.hits[:, :, None] * fast.hits[:, None, :]
    return Scores(
        score=np.einsum("tac,ce->tae", score, fast.hits).reshape(trials, df),
        covariance=np.einsum("tabc,cef->taebf", covariance, both).reshape(trials, df, df),
        events=np.einsum("tc,ce->te", count, fast.hits),
        patients=np.einsum("tc,c->t", count, fast.rows[:, IS_FIRST].astype(float)),
    )


@compiled
def _sums_by_code(
    keys: Keys, leaves: Ints, joins: Ints, arm: Ints, treated: tuple[int, ...], weights: Floats
) -> tuple[Floats, Floats, Floats]:
    """By trial, with the code last: the stays, and their terms of the score and the covariance, by treated arm.

    Goes back in time and undoes each move, so that the risk sets start empty. `treated` is a tuple because its
    length is then known to the compiler, which unrolls the loops over the arms. `weights` may be empty.
    """
    trials, codes, others, packing = len(keys.lengths), len(arm), len(treated), keys.packing
    count, score = np.zeros((trials, codes)), np.zeros((trials, others, codes))
    covariance = np.zeros((trials, others, others, codes))
    inverse = 1 / np.maximum(np.arange(keys.times.shape[1] + 1), 1)
    sets = max(leaves.max(), joins.max()) + 1
    at_risk = np.empty(packing.bands * sets * (others + 1), dtype=np.int64)
    u = np.uint64  # An unsigned index is not checked for being negative.
    for trial, length in enumerate(keys.lengths):
        at_risk[:] = 0
        own, counts, scores, covariances = keys.times[trial], count[trial], score[trial], covariance[trial]
        for i in range(length - 1, -1, -1):
            band, signed = unpack(own[u(i)], packing)
            code = u(signed)
            own_arm, left = arm[code], (band * sets + leaves[code]) * (others + 1)
            at_risk[u(left + own_arm)] += 1
            if joins[code] != _NOT_AT_RISK:
                at_risk[u(joins[code] * (others + 1) + own_arm)] -= 1
            size = 0
            for a in range(others + 1):
                size += at_risk[u(left + a)]
            each, weight = inverse[u(size)], weights[trial, i] if len(weights) else 1.0
            counts[code] += 1
            for a in range(others):
                share = at_risk[u(left + a + 1)] * each
                scores[a, code] += weight * ((own_arm == a + 1) - share)
                for b in range(others):
                    other = at_risk[u(left + b + 1)] * each
                    covariances[a, b, code] += weight * weight * share * ((a == b) - other)
    return count, score, covariance


@compiled
def _weights(keys: Keys, rows: Codes, table: WeightTable) -> Floats:
    """Of each key's transition. As in `sweep`, each band has its own product-limit estimates."""
    weights, packing, kind = np.ones(keys.times.shape), keys.packing, table.kind
    survival, in_first_state = np.empty((packing.bands, len(kind))), np.empty(packing.bands)
    tracks_survival, clock_runs_on = table.needs_survival.any(), packing.bands == 1
    for trial, length in enumerate(keys.lengths):
        own = keys.times[trial, :length]
        survival[:], in_first_state[:] = 1, 0
        if tracks_survival:
            for key in own:
                band, code = unpack(key, packing)
                in_first_state[band] += rows[code, STATE] == 0 and (rows[code, IS_FIRST] or not clock_runs_on)
        for i, key in enumerate(own):
            band, code = unpack(key, packing)
            state, target = rows[code, STATE], rows[code, NEXT_STATE]
            if rows[code, HIT] and kind[state, target] != UNWEIGHTED:
                weights[trial, i] = weight_at(table, state, target, key, survival[band, target])
            if tracks_survival:
                if state == 0 and target >= 0:
                    survival[band, target] *= 1 - 1 / in_first_state[band]
                returns = clock_runs_on and target == 0 and not rows[code, IS_LAST]
                in_first_state[band] += returns - (state == 0)
    return weights
