"""The share of patients who have had an event by a time, with or without a competing one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stagewise.stats.arrays import Flags, Floats
from stagewise.stats.describe.cox import Z_95
from stagewise.stats.describe.risk import Curve, StaysAtRisk


class Rate(NamedTuple):
    """With its 95% interval on the log-log scale, which a share of 0 or 1 does not have."""

    share: float
    interval: tuple[float, float] | None


class _Steps(NamedTuple):
    """At each time with an event of either kind. `free` is the share with neither just before."""

    times: Floats
    at_risk: Floats
    own: Floats
    either: Floats
    free: Floats
    incidence: Floats


def _steps(stays: StaysAtRisk, competing: Flags) -> _Steps:
    times, either = replace(stays, event=stays.event | competing).events()
    own = np.bincount(np.searchsorted(times, stays.stop[stays.event]), minlength=len(times))
    at_risk = stays.at_risk(times)
    free = np.append(1.0, np.cumprod(1 - either / at_risk))[:-1]
    return _Steps(
        times, at_risk, own.astype(float), either.astype(float), free, np.cumsum(free * own / at_risk)
    )


def cumulative_incidence(stays: StaysAtRisk, competing: Flags) -> Curve:
    """Aalen and Johansen's estimate, for one stay a patient. `competing` marks those that the other event ended."""
    steps = _steps(stays, competing)
    own = steps.own > 0
    return stays.curve(steps.times[own], steps.incidence[own], 0.0)


def incidence_at(stays: StaysAtRisk, competing: Flags, times: Floats) -> list[Rate | None]:
    """None at a time beyond the follow-up."""
    return [found and _rate(*found) for found in _estimates(stays, competing, times)]


def survival_at(stays: StaysAtRisk, times: Floats) -> list[Rate | None]:
    """With nothing competing, the incidence is 1 less the Kaplan-Meier estimate, and its variance Greenwood's."""
    estimates = _estimates(stays, np.zeros_like(stays.event), times)
    return [found and _rate(1 - found[0], found[1]) for found in estimates]


def _estimates(stays: StaysAtRisk, competing: Flags, times: Floats) -> list[tuple[float, float] | None]:
    """Each incidence and its variance by the delta method, with multinomial counts at each event time."""
    steps, found = _steps(stays, competing), list[tuple[float, float] | None]()
    # Once nobody is left without an event, the estimate holds for good.
    is_complete = len(steps.times) > 0 and steps.either[-1] == steps.at_risk[-1]
    for time in times:
        if time > stays.stop.max(initial=-1.0) and not is_complete:
            found.append(None)
            continue
        _, n, own, either, free, incidence = (column[steps.times <= time] for column in steps)
        now = incidence.max(initial=0.0)
        to_come = now - incidence
        variance = (
            to_come**2 * either / (n * np.maximum(n - either, 1))
            + free**2 * own * (n - own) / n**3
            - 2 * to_come * free * own / n**2
        )
        found.append((float(now), max(float(variance.sum()), 0.0)))
    return found


def _rate(share: float, variance: float) -> Rate:
    if not 1e-12 < share < 1 - 1e-12:
        return Rate(float(share > 0.5), None)
    spread = float(np.exp(Z_95 * np.sqrt(variance) / (share * -np.log(share))))
    return Rate(share, (share**spread, share ** (1 / spread)))
