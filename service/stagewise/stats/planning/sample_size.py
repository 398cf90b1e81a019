"""The smallest trial that reaches a power."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import scipy

from stagewise.errors import InvalidInput, invalid
from stagewise.stats.checks import check_choice
from stagewise.stats.planning.moments import PlannedOutlook, look_times
from stagewise.stats.planning.power import stopping_at
from stagewise.stats.planning.schedule import Accrual, AfterAccrual, AtEvents, Plan, check_looks
from stagewise.stats.sequential.boundaries import Bounds
from stagewise.stats.stage_tests.base import StageTest
from stagewise.terms import Unknown

# The longest follow-up that is tried, in accrual durations.
_LONGEST = 1000


@dataclass(frozen=True)
class Size:
    plan: Plan
    patients_per_arm: list[int]


def solve_size(
    outlook: PlannedOutlook,
    bounds: Bounds,
    plan: Plan,
    target: float,
    unknown: Unknown,
    max_patients: int,
    endpoint: int | None = None,
    stage_test: StageTest | None = None,
) -> Size:
    """With an `endpoint`, for the same test on that endpoint's components alone. `stage_test` replaces the design's."""
    test, shares = outlook.test, outlook.assumptions.shares
    check_choice("The unknown", unknown, Unknown)
    if not 0 < target < 1:
        raise invalid("/power", f"The power is {target}. Give a probability, such as 0.9 for 90%.")
    check_looks(plan, bounds.design.stages)
    chosen = stage_test or test.stage_test
    chosen = chosen if endpoint is None else chosen.on([endpoint])

    def power(value: float) -> float:
        candidate = _with(plan, unknown, value)
        moments = outlook.expected(candidate.accrual, [0.0, *look_times(outlook, candidate)])
        return float(stopping_at(bounds, (), chosen, moments.stages).reject.sum())

    if unknown == "follow_up":
        duration = plan.accrual.duration
        follow_up = _smallest(power, target, duration * 1e-6, duration / 2, duration * _LONGEST, "follow-up")
        solved = _with(plan, unknown, float(np.ceil(follow_up * 1e6) / 1e6))
        return Size(solved, np.ceil(plan.accrual.patients * shares - 1e-6).astype(int).tolist())
    counts = [count for look in plan.looks if isinstance(look, AtEvents) for _, count in look.counts]
    guess = min(max([400, *counts]) * 1.1, max_patients)
    patients = _smallest(
        power, target, len(shares), guess, max_patients, f"size up to {max_patients} patients"
    )
    solved = _with(plan, unknown, patients)
    if (final := look_times(outlook, solved)[-1]) < solved.accrual.duration:
        # Nobody who would enter after the final look is needed.
        plan = replace(solved, accrual=solved.accrual.lasting(final))
        patients = plan.accrual.patients
    per_arm = np.ceil(patients * shares - 1e-6).astype(int).tolist()
    return Size(_with(plan, unknown, sum(per_arm)), per_arm)


def _with(plan: Plan, unknown: Unknown, value: float) -> Plan:
    """`value` is the follow-up, or the number of patients that the rates or the duration must give."""
    if unknown == "patients":
        return replace(plan, accrual=plan.accrual.of(value))
    if unknown == "accrual_duration":
        return replace(plan, accrual=_until(plan.accrual, value))
    return replace(plan, looks=(*plan.looks[:-1], AfterAccrual(value)))


def _until(accrual: Accrual, patients: float) -> Accrual:
    ample = accrual.lasting(max(accrual.breaks, default=0.0) + patients / accrual.rates[-1])
    knots, entered = ample.curve
    return accrual.lasting(float(np.interp(patients, entered, knots)))


def _smallest(
    power: Callable[[float], float], target: float, low: float, guess: float, high: float, what: str
) -> float:
    """A value whose looks cannot be held, being out of order or short of events, counts as too small."""
    refusals: list[InvalidInput] = []
    reached: list[float] = []

    @cache
    def shortfall(value: float) -> float:
        try:
            reached.append(power(value))
        except InvalidInput as refusal:
            refusals.append(refusal)
            return 1.0
        return target - reached[-1]

    below = above = guess
    while shortfall(above) > 0 and above < high:
        below, above = above, min(above * 2, high)
    if shortfall(above) > 0:
        # Power need not rise for ever: a longer accrual can overrun a look at a fixed time.
        ladder = np.geomspace(low, guess, 25)
        enough = [i for i, value in enumerate(ladder) if shortfall(value) <= 0] if refusals else []
        if not reached:
            raise refusals[0]
        if not enough:
            raise invalid(
                "/power",
                f"No {what} reaches a power of {target}; the best found is {max(reached):.3f}. Lower the "
                "power, or check that the assumptions give events and an effect by the looks.",
            )
        below = above = ladder[enough[0]]
    while shortfall(below) <= 0:
        if below <= low:
            return low
        above, below = below, max(below / 2, low)
    root = float(scipy.optimize.brentq(shortfall, below, above, rtol=1e-8))
    return root if shortfall(root) < 1 else root * (1 + 1e-7)
