"""A batch of simulated trials, from the first patient to the decision."""

from dataclasses import dataclass, replace

import numpy as np

from stagewise.stats.arrays import Flags, Floats, Ints
from stagewise.stats.histories import History
from stagewise.stats.paths import Path
from stagewise.stats.planning.estimates import multipliers
from stagewise.stats.planning.graph import class_graph
from stagewise.stats.planning.schedule import AtEvents, fixed_time
from stagewise.stats.sequential.decisions import standing
from stagewise.stats.simulation.fast import fast_scores
from stagewise.stats.simulation.generate import Cohorts, empty_cohorts, generate
from stagewise.stats.simulation.keys import sorted_keys
from stagewise.stats.simulation.looks import events_and_exposure, time_of_events
from stagewise.stats.simulation.scores import Scores, empty_scores, general_scores
from stagewise.stats.simulation.setup import Setup
from stagewise.stats.stage_tests.base import increments
from stagewise.stats.stays import ARM, IS_FIRST, NEXT_STATE

NO_ZONE = -1


@dataclass(frozen=True)
class Batch:
    """Arrays by trial, then stage. A stage that a trial did not reach holds zeros, and stage 0 of `scores` too."""

    cohorts: Cohorts
    scores: Scores
    log_p: Floats
    times: Floats
    counts: Floats
    accrual_end: Floats
    stages: Ints
    rejected: Flags
    futile: Flags
    count_missed: Flags
    overtaken: Flags
    zone: Ints
    extension: Floats


def run_batch(setup: Setup, seed: int, number: int, size: int) -> Batch:
    """Batch `number` has its own random stream, and a smaller `size` gives its first trials."""
    duration = float(setup.plan.accrual.duration)
    planned, extension = (np.random.SeedSequence(seed, spawn_key=(number, part)) for part in range(2))
    batch = _planned_batch(setup, _draw(setup, planned, empty_cohorts(size, 0), 0.0, np.full(size, duration)))
    design, running = setup.design, np.arange(size)
    for stage, look in enumerate(setup.plan.looks):
        if isinstance(look, AtEvents):
            _wait_for_events(setup, batch, running, stage, look)
        if stage:
            earliest = batch.times[running, stage - 1] + 1e-6
            batch.overtaken[running] |= batch.times[running, stage] < earliest
            batch.times[running, stage] = np.maximum(batch.times[running, stage], earliest)
        for whole, part in zip(batch.scores, _test(setup, batch, running, stage), strict=True):
            whole[running, stage + 1] = part
        score, covariance = (part[running, stage : stage + 2] for part in batch.scores[:2])
        added = increments(score, covariance, axis=1)
        batch.log_p[running, stage] = design.test.stage_test.outcome(added).log_p[:, 0]
        rejected, futile = (
            flags[:, -1] for flags in standing(design.bounds, batch.log_p[running, : stage + 1])
        )
        batch.stages[running], batch.rejected[running], batch.futile[running] = stage + 1, rejected, futile
        running = running[~rejected & ~futile]
        if not len(running):
            break
        if stage + 1 == setup.rule_after:
            _apply_rule(setup, batch, running, stage)
            batch = replace(
                batch, cohorts=_draw(setup, extension, batch.cohorts, duration, batch.accrual_end)
            )
    return batch


def _draw(
    setup: Setup, seed: np.random.SeedSequence, earlier: Cohorts, since: float, until: Floats
) -> Cohorts:
    source = setup.source
    patients = np.diff(
        np.interp([np.minimum(since, until), until], source.knots, source.entered), axis=0
    ).sum()
    room = (
        earlier.first[-1]
        + int(1.1 * patients * setup.stays / setup.plan.accrual.patients)
        + len(source.arm)
        + 100
    )
    while True:
        rng, cohorts = np.random.Generator(np.random.SFC64(seed)), empty_cohorts(len(until), int(room))
        if generate(rng, source, setup.moves, earlier, since, until, cohorts):
            return cohorts
        room *= 2


def _planned_batch(setup: Setup, cohorts: Cohorts) -> Batch:
    size, plan = len(cohorts.first) - 1, setup.plan
    scores = empty_scores(setup.design.test, size, len(plan.looks) + 1)
    times, counts = np.zeros((size, len(plan.looks))), np.zeros_like(scores.events[:, 1:])
    for stage, look in enumerate(plan.looks):
        if isinstance(look, AtEvents):
            for endpoint, count in look.counts:
                counts[:, stage, endpoint] = count
        else:
            times[:, stage] = fixed_time(look, plan.accrual)
    return Batch(
        cohorts=cohorts,
        scores=scores,
        log_p=np.zeros_like(times),
        times=times,
        counts=counts,
        accrual_end=np.full(size, float(plan.accrual.duration)),
        stages=np.zeros(size, dtype=np.int64),
        rejected=np.zeros(size, dtype=bool),
        futile=np.zeros(size, dtype=bool),
        count_missed=np.zeros(size, dtype=bool),
        overtaken=np.zeros(size, dtype=bool),
        zone=np.full(size, NO_ZONE),
        extension=np.zeros(size),
    )


def _wait_for_events(setup: Setup, batch: Batch, running: Ints, stage: int, look: AtEvents) -> None:
    batch.times[running, stage] = 0
    for endpoint, _ in look.counts:
        counts = batch.counts[:, stage, endpoint].copy()
        times, short = time_of_events(
            batch.cohorts, setup.moves, running, batch.accrual_end, endpoint, counts
        )
        times = np.where(short, np.maximum(times, batch.accrual_end[running]), times)
        batch.times[running, stage] = np.maximum(batch.times[running, stage], times)
        batch.count_missed[running] |= short


def _test(setup: Setup, batch: Batch, running: Ints, stage: int) -> Scores:
    test, cutoff = setup.design.test, batch.times[:, stage].copy()
    keys = sorted_keys(batch.cohorts, setup.moves, running, batch.accrual_end, cutoff, test.history_breaks)
    return fast_scores(setup.fast, keys) if setup.fast else general_scores(test, setup.moves, keys)


def _apply_rule(setup: Setup, batch: Batch, running: Ints, stage: int) -> None:
    """A trial whose interim look, by event count, comes after its accrual has closed keeps its plan."""
    adapter, test, interim = setup.adapter, setup.design.test, batch.times[:, stage].copy()
    if adapter is None:
        return
    if adapter.rule.extend == "accrual":
        running = running[interim[running] < batch.accrual_end[running]]
    running = running[interim[running] > 0]
    if not len(running):
        return
    sources = class_graph(test.model, test.hits).transition_source
    seen = events_and_exposure(
        batch.cohorts, setup.moves, setup.planned, sources, running, batch.accrual_end, interim
    )
    adapted = adapter.adapt(multipliers(*seen), batch.log_p[running, : stage + 1], interim[running])
    batch.zone[running], batch.extension[running] = adapted.zone, adapted.extension
    batch.accrual_end[running], batch.times[running, stage + 1 :] = adapted.accrual_end, adapted.times
    batch.counts[running, stage + 1 :] = np.maximum(np.floor(adapted.events), 1)


def histories_of(setup: Setup, batch: Batch, trial: int) -> list[History]:
    """One trial's patients as known at its last look."""
    cohorts, last_look = batch.cohorts, batch.times[trial, batch.stages[trial] - 1]
    stays = np.arange(cohorts.first[trial], cohorts.first[trial + 1])
    stays = stays[cohorts.entry[stays] <= min(batch.accrual_end[trial], last_look)]
    stays = stays[np.argsort(cohorts.entry[stays], kind="stable")]
    histories = []
    for own in np.split(stays, np.flatnonzero(setup.moves.rows[cohorts.code[stays], IS_FIRST]))[1:]:
        entry, rows, stop = (
            float(cohorts.entry[own[0]]),
            setup.moves.rows[cohorts.code[own]],
            cohorts.stop[own],
        )
        end = min(float(stop[-1]), float(last_look) - entry)
        jumps = (rows[:, NEXT_STATE] >= 0) & (stop <= end)
        path = Path(tuple(stop[jumps].tolist()), tuple(rows[jumps, NEXT_STATE].tolist()))
        histories.append(History(int(rows[0, ARM]), path, end, entry))
    return histories
