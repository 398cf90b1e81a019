"""Cutting a batch of simulated trials at a look."""

import numpy as np

from stagewise.stats.arrays import Floats, Ints, compiled, index
from stagewise.stats.simulation.generate import Cohorts, Source
from stagewise.stats.simulation.moves import Moves
from stagewise.stats.simulation.order import NOT_IN_CUT
from stagewise.stats.stays import ARM, HIT, STATE

# Just past an event, so that it stays in the cut once a downloaded trial's times are rounded.
_AFTER = 5e-9


@compiled
def cut_keys(
    cohorts: Cohorts, mask: int, trials: Ints, accrual_end: Floats, cutoff: Floats, keys: Ints
) -> Ints:
    """One row of sort keys for each of `trials`, and how many of each row are in the cut; those sort first.

    A key is the bits of the time at which a stay ends, with the stay's code in place of the lowest. Plain numbers
    sort several times faster than their order can be found.
    """
    first, entry, start, stop, codes, censored = cohorts
    lengths = np.empty(len(trials), dtype=np.int64)
    for row, trial in enumerate(trials):
        own, length, closed, look = keys[row], 0, accrual_end[trial], cutoff[trial]
        stays = slice(first[trial], first[trial + 1])
        entries, starts, stops, ends, cuts = (
            entry[stays],
            start[stays],
            stop[stays],
            codes[stays],
            censored[stays],
        )
        for i in range(len(ends)):
            available, code = look - entries[i], np.int64(ends[i])
            code += (cuts[i] - code) * (stops[i] > available)
            seen = (starts[i] <= available) & (entries[i] <= closed)
            key = np.float64(min(stops[i], available)).view(np.int64) & ~mask | code
            own[i] = key + (NOT_IN_CUT - key) * (1 - seen)
            length += seen
        own[len(ends) :] = NOT_IN_CUT
        lengths[row] = length
    return lengths


@compiled
def time_of_events(
    cohorts: Cohorts, moves: Moves, trials: Ints, accrual_end: Floats, endpoint: int, counts: Floats
) -> tuple[Floats, Floats]:
    """When each trial reaches its count, or has its last event if it never does; and which never do."""
    times, short = np.zeros(len(trials)), np.zeros(len(trials))
    events = np.empty(np.diff(cohorts.first).max() + 1)
    for row, trial in enumerate(trials):
        found = 0
        for i in range(cohorts.first[trial], cohorts.first[trial + 1]):
            events[found] = cohorts.entry[i] + cohorts.stop[i]
            found += moves.rows[cohorts.code[i], HIT] >> endpoint & (cohorts.entry[i] <= accrual_end[trial])
        short[row] = found < counts[trial]
        if found:
            last = min(found, int(counts[trial])) - 1
            times[row] = np.partition(events[:found], last)[last] + _AFTER
    return times, short


@compiled
def events_and_exposure(
    cohorts: Cohorts,
    moves: Moves,
    planned: Source,
    sources: Ints,
    trials: Ints,
    accrual_end: Floats,
    cutoff: Floats,
) -> tuple[Floats, Floats]:
    """By trial, arm and transition: the events, and the planned cumulative hazard summed over the stays."""
    shape, ends, mean_wait = planned.shape, planned.ends, planned.mean_wait
    first, entry, start, stop, codes, _ = cohorts
    rows, moved, rate = moves.rows, moves.transition, 1 / mean_wait
    events = np.zeros((len(trials), len(mean_wait), len(shape)))
    expected = np.zeros_like(events)
    is_constant = (shape == 1).all() and ends.shape[1] == 1
    ended, exposure = np.empty(len(rows), dtype=np.int64), np.empty(len(rows))
    for row, trial in enumerate(trials):
        ended[:], exposure[:] = 0, 0
        look, closed = cutoff[trial], accrual_end[trial]
        for i in range(index(first[trial]), index(first[trial + 1])):
            available, code = look - entry[i], index(codes[i])
            seen = (start[i] <= available) & (entry[i] <= closed)
            ended[code] += seen & (stop[i] <= available)
            exposure[code] += np.int64(seen) * (min(stop[i], available) - start[i])
        for code in range(len(rows)):
            arm = rows[code, ARM]
            for transition in range(len(shape)):
                events[row, arm, transition] += ended[code] * (moved[code] == transition)
                if is_constant and sources[transition] == rows[code, STATE]:
                    expected[row, arm, transition] += exposure[code] * rate[arm, transition, 0]
        for i in range(first[trial], first[trial if is_constant else trial + 1]):
            arm, until = rows[codes[i], ARM], min(stop[i], look - entry[i])
            for transition in range(len(shape)):
                if sources[transition] == rows[codes[i], STATE] and start[i] < until and entry[i] <= closed:
                    clock, last = start[i] ** shape[transition], until ** shape[transition]
                    for piece in range(ends.shape[1]):
                        reached = min(max(ends[transition, piece], clock), last)
                        expected[row, arm, transition] += (reached - clock) * rate[arm, transition, piece]
                        clock = reached
    return events, expected
