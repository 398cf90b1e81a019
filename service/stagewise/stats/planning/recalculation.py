"""The rule that extends a trial at an interim look, by conditional power."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from stagewise.errors import invalid
from stagewise.stats.arrays import Floats, Ints
from stagewise.stats.checks import check_choice
from stagewise.stats.number_checks import check_positive
from stagewise.stats.planning.moments import Outlook, look_times
from stagewise.stats.planning.power import Interim, Projection, project_at
from stagewise.stats.planning.schedule import Accrual, AfterAccrual, AtEvents, AtTime, Look, Plan
from stagewise.stats.sequential.boundaries import Bounds
from stagewise.stats.sequential.decisions import decide, settled
from stagewise.terms import Extend, Zone

ZONES: tuple[Zone, ...] = ("favourable", "promising", "capped", "unfavourable")
FAVOURABLE, PROMISING, CAPPED, UNFAVOURABLE = range(4)

_CURVE_POINTS = 21


@dataclass(frozen=True)
class Rule:
    target_power: float
    worthwhile_power: float
    min_extension: float
    max_extension: float
    step: float | None = None
    extend: Extend = "accrual"

    def __post_init__(self) -> None:
        check_choice("What the rule extends", self.extend, Extend)
        if not (0 < self.target_power < 1 and self.worthwhile_power >= 0 and self.min_extension >= 0):
            raise invalid(
                "/rule", "Give the powers as probabilities, such as 0.8, and no negative extension."
            )
        if self.step is not None:
            check_positive("step", self.step)
        if self.max_extension < self.min_extension:
            raise invalid("/rule/max_extension", "This is below `min_extension`. Raise it.")
        if self.worthwhile_power > self.target_power:
            raise invalid("/rule/worthwhile_power", "This is above `target_power`. Lower it.")

    def zones(self, at_min: Floats, at_max: Floats) -> Ints:
        """From the conditional power at the least and the greatest extension."""
        tests = [at_min >= self.target_power, at_max >= self.target_power, at_max >= self.worthwhile_power]
        return np.select(tests, [FAVOURABLE, PROMISING, CAPPED], UNFAVOURABLE)

    def extensions(self, zones: Ints, reaching_target: Floats) -> Floats:
        if self.step:
            rounded = np.ceil(reaching_target / self.step - 1e-9) * self.step
            reaching_target = np.minimum(rounded, self.max_extension)
        choices = [zones == PROMISING, zones == CAPPED]
        return np.select(choices, [reaching_target, self.max_extension], self.min_extension)


@dataclass(frozen=True)
class Recalculation:
    zone: Zone
    extension: float
    plan: Plan
    projection: Projection
    curve: list[tuple[float, float]]


@dataclass(frozen=True)
class Stretch:
    """How the rest of a plan moves with the extension. Earlier looks keep their share of the time left."""

    accrual: Accrual
    extend: Extend
    follow_up: float | Floats
    shares: Floats

    def at(self, interim_time: float, extension: float) -> tuple[Accrual, list[float]]:
        duration, times = self.ends(np.array(interim_time), np.array(extension))
        return self.accrual.lasting(float(duration)), times.tolist()

    def ends(self, interim_time: Floats, extension: Floats) -> tuple[Floats, Floats]:
        """When accrual ends, and the looks to come along a new last axis. Takes stacks of trials."""
        if self.extend == "accrual":
            duration, left = interim_time + extension, extension + self.follow_up
        else:
            duration, left = np.full_like(extension, self.accrual.duration), extension
        return duration, interim_time[..., None] + self.shares * left[..., None]


def stretch_of(plan: Plan, interim_time: float, times: list[float], rule: Rule) -> Stretch:
    """`times` are those of the looks to come under `plan`."""
    accrual = plan.accrual
    follow_up = times[-1] - accrual.duration
    if rule.extend == "accrual" and interim_time >= accrual.duration:
        raise invalid(
            "/rule/extend",
            f"Accrual closed at time {accrual.duration:.4g}, and the interim look is at {interim_time:.4g}. "
            'To move the final look instead, set "extend": "follow_up".',
        )
    if rule.extend == "accrual" and follow_up < -1e-9:
        raise invalid(
            "/plan/looks", "The final look comes before accrual ends, so there is no follow-up to keep."
        )
    if rule.min_extension + (follow_up if rule.extend == "accrual" else 0.0) <= 1e-9:
        raise invalid(
            "/rule/min_extension", "With 0, the final look would fall on the interim look. Raise it."
        )
    # Pieces beyond the planned end were never planned rates.
    pieces = len(accrual.curve[0]) - 1
    accrual = replace(accrual, rates=accrual.rates[:pieces], breaks=accrual.breaks[: pieces - 1])
    if rule.extend == "accrual" and accrual.rates[-1] == 0:
        raise invalid(
            "/plan/accrual/rate", "The last rate is 0, so a longer accrual adds nobody. End it sooner."
        )
    shares = (np.array(times) - interim_time) / (times[-1] - interim_time)
    return Stretch(accrual, rule.extend, follow_up, shares)


def recalculate(outlook: Outlook, bounds: Bounds, plan: Plan, interim: Interim, rule: Rule) -> Recalculation:
    """The extension x in [min, max] that the rule chooses from the conditional power CP(x):

        favourable    CP(min) >= target        min
        promising     CP(max) >= target        the least x with CP(x) = target, rounded up to the step
        capped        CP(max) >= worthwhile    max
        unfavourable  otherwise                min

    Source: Danzer et al. (see `stagewise.stats`).
    """
    if settled(bounds, interim.log_p) is not None:
        raise invalid(
            "", f"The decision is already '{decide(bounds, interim.log_p)}', which no extension changes."
        )
    done = len(interim.log_p)
    stretch = stretch_of(plan, interim.time, look_times(outlook, plan, done, interim.time), rule)

    def projected(extension: float) -> Projection:
        return project_at(outlook, bounds, *stretch.at(interim.time, extension), interim)

    tried = np.unique(np.linspace(rule.min_extension, rule.max_extension, _CURVE_POINTS))
    powers = np.array([projected(extension).power for extension in tried])
    zone, reaching = rule.zones(powers[:1], powers[-1:]), 0.0
    if zone[0] == PROMISING:
        first = int(np.argmax(powers >= rule.target_power))
        reaching = scipy.optimize.brentq(
            lambda extension: projected(extension).power - rule.target_power, tried[first - 1], tried[first]
        )
    extension = float(rule.extensions(zone, np.array([reaching]))[0])
    accrual, _ = stretch.at(interim.time, extension)
    projection = projected(extension)
    to_come = zip(plan.looks[done:], projection.times.tolist(), projection.moments.events[1:], strict=True)
    looks = [_moved(look, accrual, time, events) for look, time, events in to_come]
    curve = list(zip(tried.tolist(), powers.tolist(), strict=True))
    return Recalculation(
        ZONES[zone[0]], extension, Plan(accrual, (*plan.looks[:done], *looks)), projection, curve
    )


def _moved(look: Look, accrual: Accrual, time: float, events: Floats) -> Look:
    """A look keeps its kind where it can."""
    if isinstance(look, AtEvents):
        # Rounded down, since the count above the expected one may never be reached.
        return AtEvents(tuple((endpoint, max(int(events[endpoint]), 1)) for endpoint, _ in look.counts))
    if isinstance(look, AfterAccrual) and time >= accrual.duration:
        return AfterAccrual(time - accrual.duration)
    return AtTime(time)
