"""Patients' paths through the model as flat arrays, and the cut at a calendar time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from stagewise.stats.arrays import Flags, Floats, Ints
from stagewise.stats.model import Model
from stagewise.stats.paths import Path
from stagewise.terms import DECIMALS, UnknownState


@dataclass(frozen=True, slots=True)
class History:
    """One patient. `entry` is on the trial's calendar; the other times run from entry."""

    arm: int
    path: Path
    end: float
    entry: float = 0.0
    initial: int = 0
    stratum: str | None = None
    known_until: float = np.inf


@dataclass(frozen=True)
class Histories:
    """Patient i's transitions are `times[first[i]:first[i + 1]]` and the same slice of `targets`.

    `ticks` is the number of clock ticks in the design's unit of time. Dates are kept in whole days until
    they are cut, so that an event on the day of the cut is never lost to rounding.
    """

    arm: Ints
    stratum: Ints
    entry: Floats
    initial: Ints
    end: Floats
    known_until: Floats
    first: Ints
    times: Floats
    targets: Ints
    ticks: float = 1.0

    def __len__(self) -> int:
        return len(self.arm)

    @property
    def owner(self) -> Ints:
        """The patient of each transition."""
        return np.repeat(np.arange(len(self)), np.diff(self.first))

    @property
    def last_seen(self) -> Floats:
        """On the trial's calendar."""
        return self.entry + self.end

    @property
    def last_state(self) -> Ints:
        state, moved = self.initial.copy(), np.diff(self.first) > 0
        state[moved] = self.targets[self.first[1:][moved] - 1]
        return state

    def alive(self, model: Model) -> Flags:
        """Last seen in a state that is not final."""
        return ~np.isin(self.last_state, list(model.absorbing))

    def unseen_for(self, as_of: float) -> Floats:
        return as_of - self.entry - self.end

    def lost(self, model: Model, as_of: float, after: float) -> Flags:
        """Lost to follow-up: not in a final state, and at `as_of` unseen for longer than `after`."""
        return self.alive(model) & (self.unseen_for(as_of) > after)


@dataclass(frozen=True)
class Cut:
    """What was known at a calendar time, in the design's unit, and what `state_known_until` touched."""

    histories: Histories
    unknown_state_patients: int
    unknown_state_events: int


def gather(patients: Sequence[History], ticks: float = 1.0) -> Histories:
    strata = {name: i for i, name in enumerate(sorted({p.stratum or "" for p in patients}))}
    return Histories(
        arm=np.array([p.arm for p in patients], dtype=np.int64),
        stratum=np.array([strata[p.stratum or ""] for p in patients], dtype=np.int64),
        entry=np.array([p.entry for p in patients], dtype=float),
        initial=np.array([p.initial for p in patients], dtype=np.int64),
        end=np.array([p.end for p in patients], dtype=float),
        known_until=np.array([p.known_until for p in patients], dtype=float),
        first=np.cumsum([0, *(len(p.path.times) for p in patients)], dtype=np.int64),
        times=np.fromiter(chain.from_iterable(p.path.times for p in patients), dtype=float),
        targets=np.fromiter(chain.from_iterable(p.path.targets for p in patients), dtype=np.int64),
        ticks=ticks,
    )


def cut(histories: Histories, cutoff: float, unknown_state: UnknownState = "censor") -> Cut:
    """Keep the patients who had entered by `cutoff`, and what happened up to and including it."""
    available = np.round(cutoff - histories.entry, DECIMALS)
    entered = available >= 0
    end = np.minimum(histories.end, available)
    owner = histories.owner
    seen = histories.times <= end[owner]
    unknown = entered & (histories.known_until < end)
    after_unknown = seen & (histories.times > histories.known_until[owner])
    if unknown_state == "censor":
        end = np.minimum(end, histories.known_until)
        seen &= ~after_unknown
    kept = _select(replace(histories, end=end), entered, owner, seen)
    return Cut(_in_design_unit(kept), int(unknown.sum()), int(after_unknown.sum()))


def _select(histories: Histories, patients: Flags, owner: Ints, transitions: Flags) -> Histories:
    if patients.all() and transitions.all():
        return histories
    counts = np.bincount(owner[transitions], minlength=len(histories))[patients]
    return Histories(
        arm=histories.arm[patients],
        stratum=histories.stratum[patients],
        entry=histories.entry[patients],
        initial=histories.initial[patients],
        end=histories.end[patients],
        known_until=histories.known_until[patients],
        first=np.concatenate([[0], np.cumsum(counts)]).astype(np.int64),
        times=histories.times[transitions],
        targets=histories.targets[transitions],
        ticks=histories.ticks,
    )


def _in_design_unit(histories: Histories) -> Histories:
    ticks = histories.ticks
    if ticks == 1:
        return histories
    return replace(
        histories,
        entry=histories.entry / ticks,
        end=histories.end / ticks,
        known_until=histories.known_until / ticks,
        times=histories.times / ticks,
        ticks=1.0,
    )
