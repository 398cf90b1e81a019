"""The stays of a batch of trials as a look sees them, in order of their ends.

This is the simulator's one packing. A stay becomes a single number, its key: the time at which it ends, with the
stay's code in place of the lowest bits. That moves the time by about a part in 10^14, and it stays because
plain numbers sort several times faster than their order can be found. `code_of` reads the code back.
"""

from typing import NamedTuple

import numpy as np

from stagewise.stats.arrays import Floats, Ints, compiled
from stagewise.stats.simulation.generate import Cohorts
from stagewise.stats.simulation.moves import Moves


class Keys(NamedTuple):
    """Trial i has the keys `times[i, : lengths[i]]`, and `mask` marks the bits of their codes."""

    times: Floats
    lengths: Ints
    mask: int


def sorted_keys(cohorts: Cohorts, moves: Moves, trials: Ints, accrual_end: Floats, cutoff: Floats) -> Keys:
    """A row for each of `trials`. A stay that outlasts the trial's `cutoff` is censored there."""
    keys = Keys(
        times=np.empty((len(trials), np.diff(cohorts.first).max() + 1)),
        lengths=np.empty(len(trials), dtype=np.int64),
        mask=(1 << len(moves.rows).bit_length()) - 1,
    )
    _cut(cohorts, moves.censored, trials, accrual_end, cutoff, keys)
    keys.times[:, : keys.lengths.max()].sort()
    return keys


@compiled
def _key_of(time: float, code: int, mask: int) -> float:
    return np.int64(np.float64(time).view(np.int64) & ~mask | code).view(np.float64)


@compiled
def code_of(key: float, mask: int) -> int:
    return int(np.float64(key).view(np.int64) & mask)


@compiled
def _cut(
    cohorts: Cohorts, censored: Ints, trials: Ints, accrual_end: Floats, cutoff: Floats, keys: Keys
) -> None:
    for row, trial in enumerate(trials):
        stays = slice(cohorts.first[trial], cohorts.first[trial + 1])
        entry, start = cohorts.entry[stays], cohorts.start[stays]
        stop, codes = cohorts.stop[stays], cohorts.code[stays]
        own, length, closed, look = keys.times[row], 0, accrual_end[trial], cutoff[trial]
        for i in range(len(codes)):
            available = look - entry[i]
            if start[i] <= available and entry[i] <= closed:
                code = censored[codes[i]] if stop[i] > available else codes[i]
                own[length] = _key_of(min(stop[i], available), code, keys.mask)
                length += 1
        own[length:] = np.inf
        keys.lengths[row] = length
