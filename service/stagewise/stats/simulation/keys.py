"""The stays of a batch of trials as a look sees them, in order of their ends.

This is the simulator's one packing. A stay becomes a single number, its key: the time at which it ends, with the
stay's band and code in place of the lowest bits. That moves the time by about a part in 10^13, and it stays because
plain numbers sort several times faster than their order can be found. `unpack` reads the two back.

Bands and clocks are those of `comparison`. By state there is one band, and time runs from entry. By history, a
stay's time runs from its own start.
"""

from typing import NamedTuple

import numpy as np

from stagewise.stats.arrays import Floats, Ints, compiled
from stagewise.stats.simulation.generate import Cohorts
from stagewise.stats.simulation.moves import Moves
from stagewise.stats.stays import IS_FIRST


class Packing(NamedTuple):
    code_bits: int
    mask: int  # Marks the bits of both band and code.
    bands: int


class Keys(NamedTuple):
    """Trial i has the keys `times[i, : lengths[i]]`."""

    times: Floats
    lengths: Ints
    packing: Packing


def sorted_keys(
    cohorts: Cohorts,
    moves: Moves,
    trials: Ints,
    accrual_end: Floats,
    cutoff: Floats,
    history_breaks: tuple[float, ...] = (),
) -> Keys:
    """A row for each of `trials`. A stay that outlasts the trial's `cutoff` is censored there."""
    code_bits, bands = len(moves.rows).bit_length(), len(history_breaks) + 2 if len(history_breaks) else 1
    keys = Keys(
        times=np.empty((len(trials), np.diff(cohorts.first).max() + 1)),
        lengths=np.empty(len(trials), dtype=np.int64),
        packing=Packing(code_bits, (1 << code_bits + (bands - 1).bit_length()) - 1, bands),
    )
    _cut(cohorts, moves, np.array(history_breaks, dtype=float), trials, accrual_end, cutoff, keys)
    keys.times[:, : keys.lengths.max()].sort()
    return keys


@compiled
def _pack(time: float, band: int, code: int, packing: Packing) -> float:
    bits = np.float64(time).view(np.int64) & ~packing.mask | band << packing.code_bits | code
    return np.int64(bits).view(np.float64)


@compiled
def unpack(key: float, packing: Packing) -> tuple[int, int]:
    """The band and the code."""
    both = int(np.float64(key).view(np.int64) & packing.mask)
    return both >> packing.code_bits, both & (1 << packing.code_bits) - 1


@compiled
def _cut(
    cohorts: Cohorts,
    moves: Moves,
    breaks: Floats,
    trials: Ints,
    accrual_end: Floats,
    cutoff: Floats,
    keys: Keys,
) -> None:
    censored, rows, packing = moves.censored, moves.rows, keys.packing
    for row, trial in enumerate(trials):
        stays = slice(cohorts.first[trial], cohorts.first[trial + 1])
        entry, start = cohorts.entry[stays], cohorts.start[stays]
        stop, codes = cohorts.stop[stays], cohorts.code[stays]
        own, length, closed, look = keys.times[row], 0, accrual_end[trial], cutoff[trial]
        for i in range(len(codes)):
            available = look - entry[i]
            if start[i] <= available and entry[i] <= closed:
                code = censored[codes[i]] if stop[i] > available else codes[i]
                time, band = min(stop[i], available), 0
                if len(breaks) and not rows[codes[i], IS_FIRST]:
                    time, band = time - start[i], 1
                    for edge in range(len(breaks)):
                        band += breaks[edge] <= start[i]
                own[length] = _pack(time, band, code, packing)
                length += 1
        own[length:] = np.inf
        keys.lengths[row] = length
