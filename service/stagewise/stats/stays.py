"""Histories as stays: periods in one state, each ended by a jump or by censoring."""

from typing import NamedTuple

import numpy as np

from stagewise.stats.arrays import Codes, Floats, Ints, compiled
from stagewise.stats.histories import Histories
from stagewise.stats.model import Model
from stagewise.terms import Hits

# A stay is a row of small integers. The three *_RISK and HIT columns hold endpoints as bits.
PATIENT, ARM, STATE, RISK, HIT, NEXT_STATE, NEXT_RISK, IS_FIRST, IS_LAST = range(9)
COLUMNS = 9
CENSORED = -1


class Stays(NamedTuple):
    """A patient's stays are consecutive. Each covers (start, stop]; the first covers time 0 too."""

    stop: Floats
    rows: Codes

    @property
    def start(self) -> Floats:
        return np.where(self.rows[:, IS_FIRST], 0.0, np.roll(self.stop, 1))


def stays_of(histories: Histories, model: Model, hits: Hits) -> Stays:
    h = histories
    stays = empty_stays(len(h) + len(h.times))
    count = fill_stays(
        stays, h.arm, h.initial, h.end, h.first, h.times, h.targets, model.membership, hits == "first"
    )
    return Stays(stays.stop[:count], stays.rows[:count])


@compiled
def empty_stays(size: int) -> Stays:
    return Stays(np.empty(size), np.empty((size, COLUMNS), dtype=np.int32))


@compiled
def fill_stays(
    stays: Stays,
    arm: Ints,
    initial: Ints,
    end: Floats,
    first: Ints,
    times: Floats,
    targets: Ints,
    membership: Ints,
    first_hits: bool,
) -> int:
    """Write the stays up to each patient's `end` and return their number. A negative end leaves one out."""
    stop, rows = stays
    everything = 0
    for bits in membership:
        everything |= bits
    count = 0
    for patient in range(len(end)):
        if end[patient] < 0:
            continue
        state = initial[patient]
        risk = everything & ~membership[state]
        i, last, opening = first[patient], first[patient + 1], count
        while True:
            time, target, hit, next_risk = end[patient], CENSORED, 0, 0
            if i < last and times[i] <= time:
                time = times[i]
                # Transitions at one time are one jump, which hits every endpoint that it passes through.
                while i < last and times[i] == time:
                    target = targets[i]
                    hit |= membership[target] & risk
                    i += 1
                next_risk = risk & ~hit if first_hits else everything & ~membership[target]
            stop[count] = time
            rows[count, PATIENT] = patient
            rows[count, ARM] = arm[patient]
            rows[count, STATE] = state
            rows[count, RISK] = risk
            rows[count, HIT] = hit
            rows[count, NEXT_STATE] = target
            rows[count, NEXT_RISK] = next_risk
            rows[count, IS_FIRST] = count == opening
            rows[count, IS_LAST] = time == end[patient]
            count += 1
            if time == end[patient]:
                break
            state, risk = target, next_risk
    return count


def count_events(stays: Stays, endpoints: int) -> Ints:
    hit = stays.rows[:, HIT]
    return np.array([np.count_nonzero(hit & (1 << e)) for e in range(endpoints)], dtype=np.int64)
