"""Which plan holds, and whether the trial may go on."""

from collections.abc import Sequence

from stagewise.errors import Conflict, invalid
from stagewise.registry.access import OpenTrial
from stagewise.registry.tables import AdaptationRow, RecommendationRow
from stagewise.schemas.calendar import tick
from stagewise.schemas.plan import Plan
from stagewise.schemas.trials import RecordedStage


def plan_in_force(trial: OpenTrial) -> Plan | None:
    adapted = [row.plan for row, _ in trial.signed(AdaptationRow) if row.plan]
    return Plan.model_validate_json(adapted[-1]) if adapted else trial.protocol.plan


def released_plan(trial: OpenTrial) -> Plan | None:
    """The plan that blinded roles may know: the size of an adaptation would reveal the interim effect."""
    released = [row.plan for row, _ in trial.signed(RecommendationRow) if row.plan]
    return Plan.model_validate_json(released[-1]) if released else trial.protocol.plan


def plan_origin(trial: OpenTrial, plan: Plan) -> float:
    """The tick at which the plan's time is 0."""
    if trial.clock == "dates" and plan.start is None:
        raise invalid(
            "/plan/start", "The trial uses dates, so its plan needs `start`, the day accrual opened."
        )
    if trial.clock == "numbers" and plan.start is not None:
        raise invalid("/plan/start", "The trial uses numbers, so its plan takes no `start` and no dates.")
    return tick(plan.start) if plan.start else 0.0


def check_running(trial: OpenTrial, stages: Sequence[RecordedStage]) -> None:
    if len(stages) == trial.design.sequential.stages:
        raise Conflict("trial-ended", "The trial has ended: its last stage is recorded.")
    if is_stopped(trial, stages):
        raise Conflict(
            "trial-ended",
            f"The trial ended at stage {len(stages)} with '{stages[-1].decision}'. Unless a binding futility "
            'bound stopped it, an adaptation with "continue": true lets it go on.',
        )


def is_stopped(trial: OpenTrial, stages: Sequence[RecordedStage]) -> bool:
    """A rejection is overruled once, since it stays; each futility stop is a new one."""
    if not stages or stages[-1].decision == "continue":
        return False
    stops = [stage.number for stage in stages if stage.decision == "reject"] or [len(stages)]
    return not any(row.go_on and row.after_stage in stops for row, _ in trial.signed(AdaptationRow))
