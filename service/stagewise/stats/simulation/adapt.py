"""The recalculation rule for a batch of trials, each under its own estimates.

It is the rule of `planning.recalculation` on a coarser grid, with the roots found for all trials at once.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from stagewise.stats.arrays import Floats, Ints, compiled
from stagewise.stats.planning.expectation import expected_terms, flows_of, occupy, sum_terms, tame
from stagewise.stats.planning.graph import Graph
from stagewise.stats.planning.moments import Grid, Moments
from stagewise.stats.planning.power import stopping_at
from stagewise.stats.planning.recalculation import PROMISING, Rule, Stretch
from stagewise.stats.planning.schedule import AtEvents, Look, fixed_time
from stagewise.stats.sequential.boundaries import Bounds
from stagewise.stats.stage_tests.base import Increment
from stagewise.stats.weights import WeightTable, weight_table

_HALVINGS = 20
_ROOT_STEPS = 4


class Adapted(NamedTuple):
    """By trial; `times` and `events` also by look to come. The events are those expected then."""

    zone: Ints
    extension: Floats
    accrual_end: Floats
    times: Floats
    events: Floats


@dataclass(frozen=True)
class Adapter:
    """`hazards` are the planned ones on the grid, before any scaling down; `looks` are those to come."""

    rule: Rule
    bounds: Bounds
    grid: Grid
    hazards: Floats
    stretch: Stretch
    looks: tuple[Look, ...]

    def adapt(self, multipliers: Floats, log_p: Floats, interim: Floats) -> Adapted:
        grid, rule, test = self.grid, self.rule, self.grid.test
        weights, d = weight_table(test.model, test.weights), len(test.model.endpoints)
        terms = _terms(
            grid.graph, self.hazards, multipliers, grid.retained, grid.starting(), grid.middles, weights, d
        )
        planned = np.column_stack([self._planned_time(terms, look, interim) for look in self.looks])
        follow_up = np.maximum(planned[:, -1] - self.stretch.accrual.duration, 0.0)
        shares = (planned - interim[:, None]) / (planned[:, -1] - interim)[:, None]

        def outlook(rows: Ints, extension: Floats) -> tuple[Floats, Floats, Moments]:
            stretch = replace(self.stretch, follow_up=follow_up[rows], shares=shares[rows])
            duration, times = stretch.ends(interim[rows], extension)
            return (
                duration,
                times,
                self._moments(terms, rows, duration, np.column_stack([interim[rows], times])),
            )

        def power(rows: Ints, extension: Floats) -> Floats:
            return self._power(log_p[rows], outlook(rows, extension)[2].stages)

        everyone = np.arange(len(interim))
        low, high = (np.full(len(interim), float(x)) for x in (rule.min_extension, rule.max_extension))
        at_low, at_high = power(everyone, low), power(everyone, high)
        zone = rule.zones(at_low, at_high)
        reaching, rows = low.copy(), np.flatnonzero(zone == PROMISING)
        if len(rows):
            # The probit of the power is nearly linear in the extension, so secant steps converge at once.
            def gap(powers: Floats) -> Floats:
                return np.asarray(
                    special.ndtri(np.clip(powers, 1e-12, 1 - 1e-12)) - special.ndtri(rule.target_power)
                )

            a, b, gap_a, gap_b = low[rows], high[rows], gap(at_low[rows]), gap(at_high[rows])
            for step in range(_ROOT_STEPS + 1):
                reaching[rows] = x = a - gap_a * (b - a) / (gap_b - gap_a)
                if step < _ROOT_STEPS:
                    below = (gap_x := gap(power(rows, x))) < 0
                    # Anderson and Bjorck's damping of the end that stays.
                    damping = np.clip(1 - gap_x / np.where(below, gap_a, gap_b + 1e-300), 0.1, 1)
                    a, gap_a = np.where(below, x, a), np.where(below, gap_x, gap_a * damping)
                    b, gap_b = np.where(below, b, x), np.where(below, gap_b * damping, gap_x)
        extension = rule.extensions(zone, reaching)
        duration, times, moments = outlook(everyone, extension)
        return Adapted(zone, extension, duration, times, moments.events[1:].swapaxes(0, 1))

    def _moments(self, terms: Floats, rows: Ints, duration: Floats, times: Floats) -> Moments:
        accrual = self.stretch.accrual
        knots, changes = np.array([0.0, *accrual.breaks]), np.diff(accrual.rates, prepend=0.0)
        return Moments.from_terms(
            _sums(terms, rows, self.grid.nodes, knots, changes, duration, times), self.grid.test
        )

    def _planned_time(self, terms: Floats, look: Look, interim: Floats) -> Floats:
        """An event count that the estimates put out of reach stands at the end of the grid."""
        earliest = interim * (1 + 1e-6)
        if not isinstance(look, AtEvents):
            return np.asarray(np.maximum(earliest, fixed_time(look, self.stretch.accrual)))
        rows, duration = np.arange(len(terms)), np.full(len(terms), self.stretch.accrual.duration)
        early, late = earliest, np.maximum(earliest, self.grid.nodes[-1])
        for _ in range(_HALVINGS):
            middle = (early + late) / 2
            events = self._moments(terms, rows, duration, middle[:, None]).events[0]
            reached = np.all([events[:, endpoint] >= count for endpoint, count in look.counts], axis=0)
            early, late = np.where(reached, early, middle), np.where(reached, middle, late)
        return np.asarray(late)

    def _power(self, log_p: Floats, drift: Increment) -> Floats:
        """`drift` is by stage to come, then trial."""
        test, bounds = self.grid.test.stage_test, self.bounds
        if len(self.looks) > 1:
            trials = Increment(*(part.swapaxes(0, 1) for part in drift))
            each = [
                stopping_at(bounds, so_far, test, trials.at(i)) for i, so_far in enumerate(log_p.tolist())
            ]
            return np.array([stopping.reject.sum() for stopping in each])
        needed = bounds.combination.log_p_for(
            log_p.shape[1], bounds.upper[-1] - bounds.combination.evidence(log_p)[:, -1]
        )
        return test.chance(drift.at(0), needed)


@compiled
def _terms(
    graph: Graph,
    planned: Floats,
    multipliers: Floats,
    retained: Floats,
    inflow: Floats,
    middles: Floats,
    weights: WeightTable,
    d: int,
) -> Floats:
    size = (planned.shape[1] - 1) * d
    terms, hazards = (
        np.empty((len(multipliers), len(planned), size + size * size + d)),
        np.empty(planned.shape),
    )
    for trial in range(len(multipliers)):
        for cell in range(planned.shape[0]):
            for arm in range(planned.shape[1]):
                for transition in range(planned.shape[2]):
                    hazards[cell, arm, transition] = (
                        planned[cell, arm, transition] * multipliers[trial, arm, transition]
                    )
        tame(graph, hazards)
        occupied = occupy(graph, hazards, retained, inflow, 1e-3)
        terms[trial] = expected_terms(
            graph, flows_of(graph, hazards, occupied), occupied, middles, weights, d
        )
    return terms


@compiled
def _sums(
    terms: Floats, rows: Ints, nodes: Floats, knots: Floats, changes: Floats, duration: Floats, times: Floats
) -> Floats:
    """By look, then trial. Each trial's accrual follows the open-ended profile until its own `duration`."""
    totals = np.empty((times.shape[1], len(rows), terms.shape[2]))
    own_knots, own_changes = np.empty(len(knots) + 1), np.append(changes, -changes.sum())
    for i, row in enumerate(rows):
        for k in range(len(knots)):
            own_knots[k] = min(knots[k], duration[i])
        own_knots[-1] = duration[i]
        for look in range(times.shape[1]):
            sum_terms(terms[row], nodes, own_knots, own_changes, times[i, look], totals[look, i])
    return totals
