"""The score and covariance of a batch of cut trials, for any test, by the kernel of real analyses."""

from typing import NamedTuple

import numpy as np

from stagewise.stats.arrays import Codes, Floats, compiled
from stagewise.stats.score import LogRank
from stagewise.stats.simulation.keys import Keys, code_of
from stagewise.stats.simulation.moves import Moves
from stagewise.stats.stays import HIT, IS_FIRST, Stays
from stagewise.stats.sweep import sweep
from stagewise.stats.weights import WeightTable, weight_table


class Scores(NamedTuple):
    """With the trials along the first axis."""

    score: Floats
    covariance: Floats
    events: Floats
    patients: Floats


def empty_scores(test: LogRank, *shape: int) -> Scores:
    df, d = test.df, len(test.model.endpoints)
    return Scores(*(np.zeros((*shape, *more)) for more in ((df,), (df, df), (d,), ())))


def general_scores(test: LogRank, moves: Moves, keys: Keys) -> Scores:
    """Simulated times do not tie, so both tie rules agree."""
    scores = empty_scores(test, len(keys.lengths))
    _sweep_each(keys, moves.rows, len(test.arms), weight_table(test.model, test.weights), scores)
    return scores


@compiled
def _sweep_each(keys: Keys, row_of: Codes, arms: int, weights: WeightTable, out: Scores) -> None:
    rows = np.empty((keys.times.shape[1], row_of.shape[1]), dtype=np.int32)
    no_notes = np.empty((0, 0, 0))
    for trial, length in enumerate(keys.lengths):
        stop = keys.times[trial, :length]
        for i in range(length):
            code = code_of(stop[i], keys.mask)
            for column in range(rows.shape[1]):
                rows[i, column] = row_of[code, column]
            out.patients[trial] += rows[i, IS_FIRST]
            for e in range(out.events.shape[1]):
                out.events[trial, e] += rows[i, HIT] >> e & 1
        sweep(
            Stays(stop, rows[:length]),
            arms,
            weights,
            False,
            out.score[trial],
            out.covariance[trial],
            no_notes,
        )
