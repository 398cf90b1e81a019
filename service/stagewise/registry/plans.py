"""Which plan holds, and whether the trial may go on."""

import math
from collections.abc import Sequence

from stagewise.errors import Conflict
from stagewise.registry.access import OpenTrial
from stagewise.registry.tables import AdaptationRow, RecommendationRow
from stagewise.schemas.plan import Plan
from stagewise.schemas.trials import RecordedStage


def plan_in_force(trial: OpenTrial, at_stage: float = math.inf) -> Plan | None:
    """Now, or when a stage was recorded."""
    adapted = [row.plan for row, _ in trial.signed(AdaptationRow) if row.plan and row.after_stage < at_stage]
    return Plan.model_validate_json(adapted[-1]) if adapted else trial.protocol.plan


def released_plan(trial: OpenTrial) -> Plan | None:
    """The plan that blinded roles may know: the size of an adaptation would reveal the interim effect."""
    released = [row.plan for row, _ in trial.signed(RecommendationRow) if row.plan]
    return Plan.model_validate_json(released[-1]) if released else trial.protocol.plan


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
