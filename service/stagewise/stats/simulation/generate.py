"""Drawing patients: entry, arm, drop-out, and a path through the model."""

from typing import NamedTuple

import numpy as np

from stagewise.stats.arrays import Codes, Floats, Ints, compiled, index
from stagewise.stats.planning.graph import Graph
from stagewise.stats.planning.hazards import Assumptions
from stagewise.stats.planning.schedule import Accrual
from stagewise.stats.simulation.scratch import scratch

# A patient's transitions stay this far apart, so that the code in a sort key's low bits cannot swap them.
_APART = 1 + 2.0**-28
_TINY = 1e-300  # A wait of exactly 0 times an infinite mean would not be a number.
_ONE = index(1)


class Cohorts(NamedTuple):
    """Trial i has the stays `first[i]:first[i + 1]`. A patient is known by the entry; other times run from it.

    `censored` is the code that the stay has if a cut ends it.
    """

    first: Ints
    entry: Floats
    start: Floats
    stop: Floats
    code: Codes
    censored: Codes


class Source(NamedTuple):
    """What patients are drawn from. Hazards are piecewise linear in s^shape, on pieces that end at `ends`.

    For a stay that waits to be drawn, `first_move` is its code if it takes its first edge. For
    a drawn stay, `onward` is the next one's waiting code, or -1.
    """

    arm: Ints
    knots: Floats
    entered: Floats
    first_edge: Ints
    first_move: Ints
    first_censored: int
    onward: Ints
    edge_transition: Ints
    shape: Floats
    ends: Floats
    mean_wait: Floats
    dropout_rate: float
    horizon: float
    clock_restarts: bool


def source_of(
    graph: Graph, truth: Assumptions, accrual: Accrual, horizon: float, clock_restarts: bool
) -> Source:
    """`accrual` is the longest that any trial may need."""
    knots, entered = accrual.curve
    pieces = max(len(hazard.rates) for hazard in truth.hazards)
    ends = np.full((len(truth.hazards), pieces), np.inf)
    mean_wait = np.full((len(truth.allocation), len(truth.hazards), pieces), np.inf)
    for i, hazard in enumerate(truth.hazards):
        ends[i, : len(hazard.breaks)] = np.array(hazard.breaks) ** hazard.shape
        rates = hazard.by_arm
        np.divide(1, rates, out=mean_wait[:, i, : rates.shape[1]], where=rates > 1e-300)
    first_edge = np.searchsorted(graph.edge_from, np.arange(len(graph.state) + 1))
    stride, edges = 2 * len(truth.allocation), len(graph.edge_to)
    within = np.arange(stride)
    goes_on = np.isin(graph.edge_to, graph.edge_from)[:, None]
    onward = np.where(goes_on, graph.edge_to[:, None] * stride + within // 2 * 2, -1)
    return Source(
        arm=_allocate(truth.shares, round(accrual.patients) + 1),
        knots=knots,
        entered=entered,
        first_edge=first_edge,
        first_move=(first_edge[:-1, None] * stride + within).ravel(),
        first_censored=edges * stride,
        onward=np.append(onward, np.full(len(graph.state) * stride, -1)),
        edge_transition=graph.edge_transition,
        shape=np.array([hazard.shape for hazard in truth.hazards]),
        ends=ends,
        mean_wait=mean_wait,
        dropout_rate=float(truth.dropout_rate),
        horizon=float(horizon),
        clock_restarts=clock_restarts,
    )


def _allocate(shares: Floats, count: int) -> Ints:
    """Every leading part has the arms in proportion. Entry times are independent, so the order is random."""
    due = (np.arange(count)[:, None] + 0.5) / shares
    return np.argsort(due.ravel(), kind="stable")[:count] % len(shares)


def empty_cohorts(trials: int, stays: int, use: str) -> Cohorts:
    times, codes = (
        scratch(f"{use} times", (3, stays), np.float64),
        scratch(f"{use} codes", (2, stays), np.int32),
    )
    return Cohorts(np.zeros(trials + 1, dtype=np.int64), times[0], times[1], times[2], codes[0], codes[1])


@compiled
def generate(
    rng: np.random.Generator, source: Source, earlier: Cohorts, since: float, until: Floats, cohorts: Cohorts
) -> bool:
    """Fill `cohorts` with `earlier` and, for each trial, the patients who enter between `since` and `until`.
    Returns False if there is not room.

    Stays are drawn in waves: everyone's first, then the second ones. Neighbours are then independent and
    mostly in the same state, which a processor runs much faster than one patient's chain.
    """
    is_constant = (source.shape == 1).all() and source.ends.shape[1] == 1
    mean_stay, chances = _constant_tables(source)
    before, after, count = (
        np.interp(since, source.knots, source.entered),
        np.interp(until, source.knots, source.entered),
        0,
    )
    for trial in range(len(until)):
        arms = source.arm[round(before) : round(after[trial])]
        kept = earlier.first[trial + 1] - earlier.first[trial]
        if count + kept + len(arms) >= len(cohorts.code):
            return False
        for i in range(kept):
            old, new = index(earlier.first[trial] + i), index(count + i)
            cohorts.entry[new], cohorts.start[new] = earlier.entry[old], earlier.start[old]
            cohorts.stop[new], cohorts.code[new] = earlier.stop[old], earlier.code[old]
            cohorts.censored[new] = earlier.censored[old]
        count += kept
        _enter(rng, source, arms, before, after[trial], cohorts, count)
        wave, count = count, count + len(arms)
        while wave < count:
            start, stop, code = cohorts.start[wave:count], cohorts.stop[wave:count], cohorts.code[wave:count]
            censored, offset = cohorts.censored[wave:count], source.first_censored
            for i in range(len(code)):
                censored[i] = code[i] + offset
            if is_constant:
                _draw_constant(rng, source, mean_stay, chances, start, stop, code)
            else:
                _draw(rng, source, start, stop, code)
            _censor(rng, source, start, stop, code, censored)
            if 2 * count - wave >= len(cohorts.code):
                return False
            wave, count = count, _next_wave(source.onward, cohorts, wave, count)
        cohorts.first[trial + 1] = count
    return True


@compiled
def _enter(
    rng: np.random.Generator,
    source: Source,
    arms: Ints,
    before: float,
    after: float,
    cohorts: Cohorts,
    at: int,
) -> None:
    """Until a stay is drawn, its code holds its class where the move will be."""
    entry, start, code = cohorts.entry[at : at + len(arms)], cohorts.start[at:], cohorts.code[at:]
    is_uniform = len(source.knots) == 2
    pace = source.knots[1] / source.entered[1] if is_uniform else 1.0
    for i in range(len(arms)):
        entry[i] = (before + (after - before) * rng.random()) * pace
    for i in range(len(arms)):
        start[i], code[i] = 0.0, 2 * arms[i] + 1
    if not is_uniform:
        for i, time in enumerate(np.interp(entry, source.entered, source.knots)):
            entry[i] = time


@compiled
def _constant_tables(source: Source) -> tuple[Floats, Floats]:
    """By class and arm, as in a code: the mean stay, and the cumulative chances of the edges out."""
    arms, first_edge = len(source.mean_wait), source.first_edge
    mean_stay = np.full((len(first_edge) - 1) * arms, np.inf)
    chances = np.full((len(mean_stay), np.diff(first_edge).max()), 2.0)
    for row in range(len(mean_stay)):
        held, arm = divmod(row, arms)
        rates = (
            1 / source.mean_wait[arm, :, 0][source.edge_transition[first_edge[held] : first_edge[held + 1]]]
        )
        if rates.sum() > 0:
            mean_stay[row] = 1 / rates.sum()
            chances[row, : len(rates) - 1] = np.cumsum(rates)[:-1] / rates.sum()
    return mean_stay, chances


@compiled
def _draw_constant(
    rng: np.random.Generator,
    source: Source,
    mean_stay: Floats,
    chances: Floats,
    start: Floats,
    stop: Floats,
    code: Codes,
) -> None:
    """With constant hazards, one wait at the total rate and one choice of edge make a stay."""
    first_move, stride = source.first_move, 2 * len(source.mean_wait)
    for i in range(len(code)):
        stop[i] = rng.standard_exponential() + _TINY
    for i in range(len(code)):
        stop[i] = start[i] + stop[i] * mean_stay[index(code[i]) >> _ONE]
    for i in range(len(code)):
        row, moved = index(code[i]) >> _ONE, first_move[index(code[i])]
        if chances[row, 0] < 2:
            choice = rng.random()
            for edge in range(chances.shape[1] - 1):
                # The sign bit, where a comparison would become a branch that cannot be predicted.
                moved += stride & np.float64(chances[row, edge] - choice).view(np.int64) >> 63
        code[i] = moved


@compiled
def _draw(rng: np.random.Generator, source: Source, start: Floats, stop: Floats, code: Codes) -> None:
    """Each edge out gets a latent time by inverting its cumulative hazard, and the soonest is taken."""
    first_move, first_edge, edge_transition = source.first_move, source.first_edge, source.edge_transition
    shape, ends, mean_wait, restarts = source.shape, source.ends, source.mean_wait, source.clock_restarts
    arms = len(mean_wait)
    curved, pieces, inverse_shape = (shape != 1).any(), ends.shape[1], 1 / shape
    class_of, arm_of = np.arange(len(first_move)) // (2 * arms), np.arange(len(first_move)) // 2 % arms
    for i in range(len(code)):
        waiting, time = index(code[i]), start[i]
        held, arm = index(class_of[waiting]), index(arm_of[waiting])
        since = 0.0 if restarts else time
        edges = first_edge[held + _ONE] - first_edge[held]
        soonest, winner = np.inf, 0
        for edge in range(edges):
            transition = index(edge_transition[index(first_edge[held] + edge)])
            clock = np.exp2(shape[transition] * np.log2(since)) if curved and since else since
            wait, piece = rng.standard_exponential() + _TINY, 0
            while piece + 1 < pieces and ends[transition, piece] < np.inf:
                left = max(ends[transition, piece] - clock, 0.0) / mean_wait[arm, transition, piece]
                if wait < left:
                    break
                wait, clock, piece = wait - left, max(clock, ends[transition, piece]), piece + 1
            clock += wait * mean_wait[arm, transition, index(piece)]
            # Curved hazards' times are compared as logarithms, which is cheaper than a power for each.
            latent = np.log2(clock) * inverse_shape[transition] if curved else clock
            winner += (edge - winner) * (latent < soonest)
            soonest = min(soonest, latent)
        stop[i], code[i] = soonest, first_move[waiting] + winner * 2 * arms
    for i in range(len(code)):
        stop[i] = (np.exp2(stop[i]) if curved else stop[i]) + restarts * start[i]


@compiled
def _censor(
    rng: np.random.Generator, source: Source, start: Floats, stop: Floats, code: Codes, censored: Codes
) -> None:
    """End the stays that outlast the patient's follow-up. Drop-out has no memory, so each stay draws its own."""
    dropout, horizon = source.dropout_rate, source.horizon
    for i in range(len(code)):
        stop[i] = max(stop[i], start[i] * _APART)
        code[i] += (censored[i] - code[i]) * (stop[i] >= horizon)
        stop[i] = min(stop[i], horizon)
    for i in range(len(code) if dropout else 0):
        lost = start[i] + rng.standard_exponential() / dropout
        if lost < stop[i]:
            stop[i], code[i] = lost, censored[i]


@compiled
def _next_wave(onward: Ints, cohorts: Cohorts, wave: int, count: int) -> int:
    """Add a waiting stay for each patient who goes on, and return the new count."""
    _, entry, start, stop, code, _ = cohorts
    free = index(count)
    for i in range(index(wave), index(count)):
        following, entered, time = onward[index(code[i])], entry[i], stop[i]
        entry[free], start[free], code[free] = entered, time, following
        free += index(following >= 0)
    return int(np.int64(free))
