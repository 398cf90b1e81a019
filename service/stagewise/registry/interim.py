"""Conditional power and recalculation for a registered trial, from the data of its last recorded stage."""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sqlalchemy import func, select

from stagewise import stats
from stagewise.errors import Conflict, invalid
from stagewise.registry.access import OpenTrial
from stagewise.registry.audit import signature
from stagewise.registry.plans import plan_in_force, plan_origin
from stagewise.registry.stages import data_of_stage, recorded_stages
from stagewise.registry.tables import AssessmentRow
from stagewise.schemas.adaptations import Assessment
from stagewise.schemas.assumptions import from_assumptions, to_assumptions
from stagewise.schemas.common import Caution
from stagewise.schemas.interim import (
    AssumptionsChoice,
    Basis,
    TrialConditionalPower,
    TrialConditionalPowerRequest,
    TrialRecalculation,
    TrialRecalculationRequest,
    conditional_power_from,
    describe_estimates,
    recalculation_from,
)
from stagewise.schemas.power import PowerRequest, Scenario, to_scenario
from stagewise.stats.planning import hazards
from stagewise.stats.planning.estimates import Estimates, as_estimated, estimate
from stagewise.stats.planning.observed import ObservedOutlook
from stagewise.stats.planning.power import Interim


@dataclass(frozen=True)
class _Setting:
    scenario: Scenario
    outlook: ObservedOutlook
    interim: Interim
    basis: Basis
    warnings: list[Caution]


def trial_conditional_power(trial: OpenTrial, request: TrialConditionalPowerRequest) -> TrialConditionalPower:
    setting = _setting(trial, request)
    found = conditional_power_from(setting.scenario, setting.outlook, setting.interim)
    found.warnings.extend(setting.warnings)
    return TrialConditionalPower(**dict(found), **dict(setting.basis))


def trial_recalculation(trial: OpenTrial, request: TrialRecalculationRequest) -> TrialRecalculation:
    """Its `assessment` is 0 until `store_recalculation` numbers it."""
    setting = _setting(trial, request)
    rule = request.rule or trial.protocol.rule
    if rule is None:
        raise invalid("/rule", "The trial was registered without a rule. Give one here.")
    found = recalculation_from(setting.scenario, setting.outlook, setting.interim, rule)
    found.warnings.extend(setting.warnings)
    return TrialRecalculation(**dict(found), **dict(setting.basis), assessment=0)


def store_recalculation(trial: OpenTrial, recalculation: TrialRecalculation) -> TrialRecalculation:
    numbered = recalculation.model_copy(update={"assessment": _next_number(trial)})
    store_assessment(trial, numbered.after_stage, recalculation=numbered.model_dump(mode="json"))
    return numbered


def store_assessment(trial: OpenTrial, after_stage: int, **content: Any) -> None:
    place = {"number": _next_number(trial), "after_stage": after_stage}
    trial.log(
        "assessment.stored",
        details=place,
        evidence={AssessmentRow: [place | {"content": json.dumps(content)}]},
    )


def assessments(trial: OpenTrial) -> list[Assessment]:
    return [
        Assessment(
            number=row.number, after_stage=row.after_stage, **json.loads(row.content), **signature(entry)
        )
        for row, entry in trial.signed(AssessmentRow)
    ]


def _next_number(trial: OpenTrial) -> int:
    return trial.session.scalars(select(func.count()).where(AssessmentRow.trial_id == trial.id)).one() + 1


def _setting(trial: OpenTrial, request: TrialConditionalPowerRequest) -> _Setting:
    stages, test = recorded_stages(trial), trial.design.test
    if not stages:
        raise Conflict("no-stage", "No stage is recorded, and there is no unrecorded look. Record one first.")
    if len(stages) == trial.design.sequential.stages:
        raise Conflict("trial-ended", "The trial has ended: its last stage is recorded.")
    plan = request.plan or plan_in_force(trial)
    if plan is None:
        raise invalid("/plan", "The trial has no plan. Give one here, or record one in an adaptation.")
    _, cohort = data_of_stage(trial, len(stages))
    calendar, origin = cohort.calendar, plan_origin(trial, plan)
    known = stats.cut(cohort.histories, stages[-1].tick, test.unknown_state).histories
    known = replace(known, entry=known.entry - origin / calendar.ticks)
    interim = Interim(tuple(s.log_p_value for s in stages), (stages[-1].tick - origin) / calendar.ticks)

    assumptions, estimates, warnings = _assumptions(trial, request.assumptions, known)
    written = from_assumptions(assumptions, test)
    scenario = to_scenario(
        PowerRequest(design=trial.protocol.design, assumptions=written, plan=plan), trial.settings
    )
    lost_after = calendar.ticks_in(trial.settings.stale_after_days) / calendar.ticks
    outlook = ObservedOutlook(test, assumptions, known, interim.time, lost_after)
    planned = float(scenario.plan.accrual.entered(interim.time))
    if abs(len(known) - planned) > 0.1 * planned and interim.time < scenario.plan.accrual.duration:
        message = (
            f"{len(known)} patients had entered by the cut, against {planned:.0f} in the plan. The accrual still "
            "to come is taken at the planned rate; give a `plan` to try another."
        )
        warnings.append(Caution(code="accrual_off_plan", message=message))
    basis = Basis(
        after_stage=len(stages),
        assumptions_from=request.assumptions if isinstance(request.assumptions, str) else "given",
        assumptions=written,
        estimates=describe_estimates(test, estimates),
        patients_going_on=len(outlook.going_on),
        patients_lost=len(outlook.lost),
    )
    return _Setting(scenario, outlook, interim, basis, warnings)


def _assumptions(
    trial: OpenTrial, choice: AssumptionsChoice, known: stats.Histories
) -> tuple[hazards.Assumptions, Estimates, list[Caution]]:
    test = trial.design.test
    given = trial.protocol.assumptions if isinstance(choice, str) else choice
    if given is None and choice == "planned":
        raise invalid(
            "/assumptions", 'The trial was registered without assumptions. Give some, or "estimated".'
        )
    if given is None:
        constant = hazards.Hazard((1.0,), ((1.0,),) * (len(test.arms) - 1))
        sizes = np.maximum(np.bincount(known.arm, minlength=len(test.arms)), 1)
        base = hazards.Assumptions((constant,) * len(test.model.transitions), tuple(sizes.tolist()))
    else:
        base = to_assumptions(given, test)
    estimates = estimate(test, base, known)
    if choice != "estimated":
        return base, estimates, []
    cells = [
        f"{test.model.transition_label(t)} on {test.arms[arm]}" for arm, t in np.argwhere(~estimates.fitted)
    ]
    lacking = f"There are no events or no exposure for {', '.join(cells)}"
    if cells and given is None:
        raise invalid("/assumptions", f"{lacking}, and no planned value to fall back on. Give assumptions.")
    warning = Caution(code="estimate_fallback", message=f"{lacking}; the planning values were kept there.")
    return as_estimated(base, estimates), estimates, [warning] if cells else []
