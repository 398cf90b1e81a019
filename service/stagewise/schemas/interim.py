"""Conditional power and recalculation, from the plan alone or from a registered trial."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Discriminator, Field, Tag

from stagewise import stats
from stagewise.errors import invalid
from stagewise.schemas.assumptions import Assumptions
from stagewise.schemas.common import Caution, Payload, Result, Share
from stagewise.schemas.plan import Plan, Rule, to_rule
from stagewise.schemas.power import ExpectedStage, PowerRequest, Scenario, to_scenario
from stagewise.settings import Limits
from stagewise.stats.chi_square import MAX_LOG_P
from stagewise.stats.planning import schedule
from stagewise.stats.planning.estimates import Estimates
from stagewise.stats.planning.moments import Outlook, PlannedOutlook, look_times
from stagewise.stats.planning.power import Interim, Projection, project
from stagewise.stats.planning.recalculation import Zone, recalculate
from stagewise.stats.sequential.decisions import conditional_error, decide

AssumptionsChoice = Annotated[
    Annotated[Literal["planned", "estimated"], Tag("<name>")] | Annotated[Assumptions, Tag("<object>")],
    Discriminator(lambda value: "<name>" if isinstance(value, str) else "<object>"),
]


class ConditionalPowerRequest(PowerRequest):
    p_values: list[Share] = Field(min_length=1)
    """Each stage's own p-value so far."""


class RecalculationRequest(ConditionalPowerRequest):
    rule: Rule


class TrialConditionalPowerRequest(Payload):
    assumptions: AssumptionsChoice = "planned"
    plan: Plan | None = None
    """To try in place of the plan in force."""


class TrialRecalculationRequest(TrialConditionalPowerRequest):
    rule: Rule | None = None
    """Omitted: the trial's own."""


class ConditionalPower(Result):
    conditional_error: float
    conditional_power: float
    """Of rejecting in any direction, with the futility bounds still to come obeyed."""
    stages: list[ExpectedStage]
    """Those still to come."""
    warnings: list[Caution]


class CurvePoint(Result):
    extension: float
    conditional_power: float


class Recalculation(ConditionalPower):
    zone: Zone
    extension: float
    plan: Plan
    rule: Rule
    curve: list[CurvePoint]


class TransitionEstimate(Result):
    source: str = Field(alias="from")
    to: str
    arm: str
    events: int
    exposure: float
    """The time spent in the source state."""
    rate: float | None
    """Events over exposure."""
    hazard_ratio: float | None
    """Against control, allowing for the planned shape; not adjusted for the sequential design."""
    interval: tuple[float, float] | None
    """95%."""
    reason: str | None
    """Why a non-control arm has no hazard ratio."""


class Basis(Result):
    """What a registered trial's figure rests on."""

    after_stage: int
    assumptions_from: Literal["planned", "estimated", "given"]
    assumptions: Assumptions
    estimates: list[TransitionEstimate]
    patients_going_on: int
    patients_lost: int
    """Not in a final state, and with stale follow-up at the cut."""


class TrialConditionalPower(ConditionalPower, Basis):
    pass


class TrialRecalculation(Recalculation, Basis):
    assessment: int
    """The number under which this is stored; an adaptation may cite it."""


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
        warnings.append(
            Caution(code="after_stop", message=f"The decision at the last stage was '{decision}'.")
        )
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
