"""The stays of a batch of trials as a look sees them, in order of their ends.

This is the simulator's one packing. A stay becomes a single number, its key: the time at which it ends, with the
stay's band and code in place of the lowest bits. That moves the time by about a part in 10^13, and it stays because
plain numbers sort several times faster than their order can be found. `unpack` reads the two back.

Bands and clocks are those of `comparison`. By state there is one band, and time runs from entry. By history, a
stay's time runs from its own start.
"""

from typing import NamedTuple

import numpy as np

from stagewise.stats.arrays import Codes, Floats, Ints, compiled
from stagewise.stats.simulation.generate import Cohorts
from stagewise.stats.simulation.moves import NONE, Moves
from stagewise.stats.stays import HIT, IS_FIRST, IS_LAST, NEXT_RISK, RISK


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
    keys = _empty_keys(cohorts, moves, trials, len(history_breaks) + 2 if len(history_breaks) else 1)
    _cut(cohorts, moves, np.array(history_breaks, dtype=float), trials, accrual_end, cutoff, keys)
    keys.times[:, : keys.lengths.max()].sort()
    return keys


def first_event_keys(
    cohorts: Cohorts, moves: Moves, endpoint: int, trials: Ints, after: Floats, until: Floats, cutoff: Floats
) -> Keys:
    """A key for each patient who entered between `after` and `until`: the stay that ends with the endpoint's first
    event, or else the last one. Time runs from entry."""
    keys, at_risk = _empty_keys(cohorts, moves, trials, 1), moves.rows[:, RISK] >> endpoint & 1
    ends = at_risk & (moves.rows[:, HIT] >> endpoint | moves.rows[:, IS_LAST])
    returns = bool((moves.rows[:, NEXT_RISK] >> endpoint & 1 > at_risk).any())
    _cut_first_events(cohorts, moves, at_risk, ends, returns, trials, after, until, cutoff, keys)
    keys.times[:, : keys.lengths.max()].sort()
    return keys


def _empty_keys(cohorts: Cohorts, moves: Moves, trials: Ints, bands: int) -> Keys:
    code_bits = len(moves.rows).bit_length()
    return Keys(
        times=np.empty((len(trials), np.diff(cohorts.first).max() + 1)),
        lengths=np.empty(len(trials), dtype=np.int64),
        packing=Packing(code_bits, (1 << code_bits + (bands - 1).bit_length()) - 1, bands),
    )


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


@compiled
def _cut_first_events(
    cohorts: Cohorts,
    moves: Moves,
    at_risk: Codes,
    ends: Codes,
    returns: bool,
    trials: Ints,
    after: Floats,
    until: Floats,
    cutoff: Floats,
    keys: Keys,
) -> None:
    """`at_risk` and `ends` are by code. With `returns`, a patient can be at risk again after an event."""
    censored, packing, u = moves.censored, keys.packing, np.uint64
    counts = np.ones(keys.times.shape[1], dtype=np.int32)
    for row, trial in enumerate(trials):
        stays = slice(cohorts.first[trial], cohorts.first[trial + 1])
        entry, start = cohorts.entry[stays], cohorts.start[stays]
        stop, codes = cohorts.stop[stays], cohorts.code[stays]
        if returns:
            _mark_until_first_event(moves, at_risk, codes, counts)
        own, length, opened, closed, look = keys.times[row], 0, after[trial], until[trial], cutoff[trial]
        for i in range(len(codes)):
            # No branches, as they could not be predicted: a key that does not count is written over.
            available, code = look - entry[i], u(codes[i])
            outlasts, if_censored = stop[i] > available, censored[code]
            own[u(length)] = _pack(min(stop[i], available), 0, if_censored if outlasts else codes[i], packing)
            is_seen = (start[i] <= available) & (entry[i] > opened) & (entry[i] <= closed)
            length += is_seen & counts[i] & (ends[code] | outlasts & at_risk[code])
        own[length:] = np.inf
        keys.lengths[row] = length


@compiled
def _mark_until_first_event(moves: Moves, at_risk: Codes, codes: Codes, counts: Codes) -> None:
    """Stays are drawn in waves, so the later ones come in the order of those that they follow."""
    before = 0
    for i, code in enumerate(codes):
        counts[i] = at_risk[code]
        if not moves.rows[code, IS_FIRST]:
            while moves.onward[codes[before]] == NONE:
                before += 1
            counts[i] &= counts[before]
            before += 1
