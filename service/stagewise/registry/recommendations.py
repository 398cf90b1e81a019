"""What the committee releases: the only way in which anything about a stage reaches the blinded roles."""

import json

from stagewise.compute.cautions import caution
from stagewise.errors import Conflict
from stagewise.registry.access import OpenTrial
from stagewise.registry.audit import Row, signature
from stagewise.registry.plans import is_stopped, plan_in_force
from stagewise.registry.recordings import stages_recorded
from stagewise.registry.stages import recorded_stages
from stagewise.registry.tables import RecommendationRow
from stagewise.registry.webhooks import announce
from stagewise.schemas.status import Recommendation, RecommendationRequest, Released

_STOPPED = caution(
    "trial_stopped",
    "The design has stopped this trial, so no look will run until the statistician records an adaptation "
    'with "continue": true. Have that done before the next look is due: blinded roles would notice it stall.',
)


def recommendations(trial: OpenTrial) -> list[Recommendation]:
    return [
        Recommendation.model_validate(
            {name: getattr(row, name) for name in ("number", "after_stage", "recommendation", "message")}
            | {"plan": row.plan and json.loads(row.plan)}
            | signature(entry)
        )
        for row, entry in trial.signed(RecommendationRow)
    ]


def release(trial: OpenTrial, request: RecommendationRequest) -> Released:
    stage = stages_recorded(trial)
    if not stage:
        raise Conflict(
            "no-stage", "A recommendation follows a stage. To stop sooner, turn off the `schedule`."
        )
    if request.after_stage not in (None, stage):
        raise Conflict(
            "not-the-last-stage", f"A recommendation follows the last recorded stage; {stage} are recorded."
        )
    plan = plan_in_force(trial) if request.release_plan else None
    place: Row = {"number": len(trial.signed(RecommendationRow)) + 1, "after_stage": stage}
    row: Row = place | {"recommendation": request.recommendation, "message": request.message}
    row |= {"plan": plan and plan.model_dump_json()}
    trial.log(
        "recommendation.released", reason=request.message, details=place, evidence={RecommendationRow: [row]}
    )
    announce(trial, "recommendation.released", stage=stage, recommendation_number=place["number"])
    stalls = request.recommendation == "continue" and stage < trial.design.sequential.stages
    warnings = [_STOPPED] if stalls and is_stopped(trial, recorded_stages(trial)) else []
    return Released(**dict(recommendations(trial)[-1]), warnings=warnings)
