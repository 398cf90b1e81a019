"""From batches of simulated trials to their tally."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from stagewise.stats.arrays import Flags, Floats, Ints
from stagewise.stats.planning.recalculation import ZONES
from stagewise.stats.sequential.closed import claimed, intersections
from stagewise.stats.simulation.setup import Setup
from stagewise.stats.simulation.tally import Histogram, Tally
from stagewise.stats.simulation.trials import NO_ZONE, Batch
from stagewise.stats.stages import Design


class Outcomes(NamedTuple):
    """The little of a batch that a tally needs, by trial. Only those that rejected have the last two."""

    stages: Ints
    rejected: Flags
    futile: Flags
    count_missed: Flags
    overtaken: Flags
    zone: Ints
    extension: Floats
    accrual_end: Floats
    times: Floats
    events: Floats
    patients: Floats
    score: Floats
    covariance: Floats

    @classmethod
    def of(cls, batch: Batch) -> "Outcomes":
        return cls(
            stages=batch.stages,
            rejected=batch.rejected,
            futile=batch.futile,
            count_missed=batch.count_missed,
            overtaken=batch.overtaken,
            zone=batch.zone,
            extension=batch.extension,
            accrual_end=batch.accrual_end,
            times=batch.times,
            events=batch.scores.events,
            patients=batch.scores.patients,
            score=batch.scores.score[batch.rejected, 1:],
            covariance=batch.scores.covariance[batch.rejected, 1:],
        )


def tally_of(setup: Setup, batches: Iterable[Outcomes]) -> Tally:
    found = Outcomes._make(map(np.concatenate, zip(*batches, strict=True)))
    trials, numbers = np.arange(len(found.stages)), np.arange(1, len(setup.plan.looks) + 1)
    reached, last = found.stages[:, None] >= numbers, found.stages[:, None] == numbers
    sparse = reached & (np.diff(found.events, axis=1).min(axis=2) < setup.design.test.min_events)
    duration, adapted = found.times[trials, found.stages - 1], found.zone != NO_ZONE
    named, fewer = _claims(setup.design, found.stages[found.rejected], found.score, found.covariance)
    return Tally(
        runs=len(trials),
        reached=reached.sum(axis=0),
        rejected=last[found.rejected].sum(axis=0),
        futile=last[found.futile].sum(axis=0),
        sparse=sparse.sum(axis=0),
        total_time=np.array([times.sum() for times in (reached * found.times).T]),
        claimed=named,
        claimed_fewer=fewer,
        zones=np.bincount(found.zone[adapted], minlength=len(ZONES)),
        any_sparse=int(sparse.any(axis=1).sum()),
        count_missed=int(found.count_missed.sum()),
        overtaken=int(found.overtaken.sum()),
        rule_skipped=int((~adapted & (found.stages > setup.rule_after)).sum()) if setup.adapter else 0,
        patients=Histogram.of(found.patients[trials, found.stages]),
        duration=Histogram.of(duration),
        accrual_duration=Histogram.of(np.minimum(found.accrual_end, duration)),
        extension=Histogram.of(found.extension[adapted]),
        events=tuple(map(Histogram.of, found.events[trials, found.stages].T)),
    )


def _claims(design: Design, stages: Ints, score: Floats, covariance: Floats) -> tuple[Ints, Ints]:
    """Closed testing at the stage where each trial rejected. By endpoint: the trials that name it, and those of
    them with fewer events on every non-control arm."""
    endpoints = len(design.test.model.endpoints)
    named, named_fewer = np.zeros((2, endpoints), dtype=np.int64)
    for stage in np.unique(stages):
        own = stages == stage
        tests = intersections(
            design.bounds, endpoints, score[own, :stage], covariance[own, :stage], design.test.stage_test
        )
        for e in range(endpoints):
            shown, fewer = claimed(tests, e)[:, -1], (score[own, stage - 1, e::endpoints] < 0).all(axis=1)
            named[e] += shown.sum()
            named_fewer[e] += (shown & fewer).sum()
    return named, named_fewer
