"""Conditional power against the extension, under the planned and the estimated hazards."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from stagewise.compute.observed import (
    Progress,
    Setting,
    observed_conditional_power,
    observed_recalculation,
    setting_of,
)
from stagewise.errors import InvalidInput
from stagewise.schemas.interim import TrialConditionalPower, TrialRecalculation
from stagewise.schemas.plan import Plan, Rule
from stagewise.settings import Settings
from stagewise.stats.sequential.decisions import settled


class PowerCurve(NamedTuple):
    unchanged: TrialConditionalPower
    extended: TrialRecalculation


@dataclass(frozen=True)
class Extension:
    """Without `by_rule` the range is one around the plan, and the zones mean nothing."""

    curves: list[PowerCurve] = field(default_factory=list)
    by_rule: bool = False
    notes: list[str] = field(default_factory=list)


def extension_of(progress: Progress, plan: Plan | None, settings: Settings) -> Extension:
    if settled(progress.design.bounds, [stage.log_p_value for stage in progress.stages]) is not None:
        return Extension(
            notes=["The decision for all endpoints together is settled, so there is none to give."]
        )
    if plan is None:
        return Extension(notes=["The trial has no plan of its accrual and looks, which this needs."])
    rule = progress.protocol.rule
    found = _extension(progress, plan, rule, settings)
    if found.curves or rule is None:
        return found
    around = _extension(progress, plan, None, settings)
    notes = (
        [f"The trial's rule does not apply. {found.notes[0]}", *around.notes]
        if around.curves
        else found.notes
    )
    return Extension(around.curves, notes=notes)


def _extension(progress: Progress, plan: Plan, rule: Rule | None, settings: Settings) -> Extension:
    choices: list[Literal["planned", "estimated"]] = ["planned", "estimated"]
    curves, notes = [], []
    for choice in choices if progress.protocol.assumptions else choices[1:]:
        try:
            setting = setting_of(progress, plan, choice, settings)
            unchanged = observed_conditional_power(setting)
            extended = observed_recalculation(setting, rule or _around_plan(setting, unchanged))
        except InvalidInput as error:
            notes.append(f"With the {choice} hazards: {error.faults[0].message}")
        else:
            curves.append(PowerCurve(unchanged, extended))
    return Extension(curves, rule is not None, notes + _warnings(curves))


def _warnings(curves: list[PowerCurve]) -> list[str]:
    """Each once. Two are left out, since the report gives the stage's own."""
    under = defaultdict(list)
    for found, _ in curves:
        for warning in found.warnings:
            if warning.code not in ("small_trial", "after_stop"):
                under[warning.message].append(found.assumptions_from)
    return [f"With the {' and the '.join(choices)} hazards: {message}" for message, choices in under.items()]


def _around_plan(setting: Setting, unchanged: TrialConditionalPower) -> Rule:
    now, closes, ends = (
        setting.interim.time,
        setting.scenario.plan.accrual.duration,
        unchanged.stages[-1].time,
    )
    is_accruing = now < closes <= ends
    left = (closes if is_accruing else ends) - now
    return Rule(
        target_power=0.8,
        worthwhile_power=0,
        min_extension=left / 2,
        max_extension=min(left + (now + left) / 2, 1e9),
        extend="accrual" if is_accruing else "follow_up",
    )
