"""Conditional power and recalculation from a plan and the p-values so far."""

import numpy as np

from stagewise import stats
from stagewise.compute.cautions import caution
from stagewise.compute.plan import to_rule
from stagewise.compute.power import Scenario, to_scenario
from stagewise.errors import invalid
from stagewise.schemas.interim import (
    ConditionalPower,
    ConditionalPowerRequest,
    CurvePoint,
    Recalculation,
    RecalculationRequest,
    TransitionEstimate,
)
from stagewise.schemas.plan import Rule
from stagewise.settings import Limits
from stagewise.stats.chi_square import MAX_LOG_P
from stagewise.stats.planning import schedule
from stagewise.stats.planning.estimates import Estimates
from stagewise.stats.planning.moments import Outlook, PlannedOutlook, look_times
from stagewise.stats.planning.power import Interim, Projection, project
from stagewise.stats.planning.recalculation import recalculate
from stagewise.stats.sequential.decisions import conditional_error, decide


def conditional_power_from(scenario: Scenario, outlook: Outlook, interim: Interim) -> ConditionalPower:
    projection = project(outlook, scenario.design.bounds, scenario.plan, interim)
    return _described(scenario, interim, scenario.plan, projection)


def recalculation_from(scenario: Scenario, outlook: Outlook, interim: Interim, rule: Rule) -> Recalculation:
    found = recalculate(outlook, scenario.design.bounds, scenario.plan, interim, to_rule(rule))
    return Recalculation(
        **dict(_described(scenario, interim, found.plan, found.projection)),
        zone=found.zone,
        extension=found.extension,
        plan=scenario.write_plan(found.plan, kept=len(interim.log_p)),
        rule=rule,
        curve=[CurvePoint(extension=extension, conditional_power=power) for extension, power in found.curve],
    )


def _described(
    scenario: Scenario, interim: Interim, plan: schedule.Plan, projection: Projection
) -> ConditionalPower:
    bounds, warnings = scenario.design.bounds, scenario.warnings(plan, projection)
    if (decision := decide(bounds, interim.log_p)) != "continue":
        warnings.append(caution("after_stop", f"The decision at the last stage was '{decision}'."))
    return ConditionalPower(
        conditional_error=conditional_error(bounds, interim.log_p),
        conditional_power=projection.power,
        stages=scenario.stages(projection),
        warnings=warnings,
    )


def _as_planned(request: ConditionalPowerRequest, limits: Limits) -> tuple[Scenario, Outlook, Interim]:
    scenario = to_scenario(request, limits)
    stages, done = scenario.design.sequential.stages, len(request.p_values)
    if done >= stages:
        raise invalid("/p_values", f"The design has {stages} stage(s), so none is left. Give fewer p-values.")
    outlook = PlannedOutlook(scenario.design.test, scenario.assumptions)
    log_p = np.minimum(np.log(request.p_values), MAX_LOG_P).tolist()
    return scenario, outlook, Interim(tuple(log_p), look_times(outlook, scenario.plan)[done - 1])


def compute_conditional_power(request: ConditionalPowerRequest, limits: Limits) -> ConditionalPower:
    return conditional_power_from(*_as_planned(request, limits))


def compute_recalculation(request: RecalculationRequest, limits: Limits) -> Recalculation:
    return recalculation_from(*_as_planned(request, limits), request.rule)


def describe_estimates(test: stats.LogRank, estimates: Estimates) -> list[TransitionEstimate]:
    described = []
    for transition in range(len(test.model.transitions)):
        source, target = test.model.transition_names(transition)
        for arm, name in enumerate(test.arms):
            events, exposure = estimates.events[arm, transition], estimates.exposure[arm, transition]
            ratio = estimates.hazard_ratio(arm, transition) if arm else None
            described.append(
                TransitionEstimate(
                    source=source,
                    to=target,
                    arm=name,
                    events=int(events),
                    exposure=exposure,
                    rate=events / exposure if exposure else None,
                    hazard_ratio=ratio[0] if ratio else None,
                    interval=ratio[1:] if ratio else None,
                    reason="This arm or the control has no events or no exposure."
                    if arm and not ratio
                    else None,
                )
            )
    return described
