"""What the committee releases: the only way in which anything about a stage reaches the blinded roles."""

import json

from stagewise.errors import Conflict
from stagewise.registry.access import OpenTrial
from stagewise.registry.audit import Row, signature
from stagewise.registry.plans import plan_in_force
from stagewise.registry.tables import RecommendationRow
from stagewise.registry.trials import stages_recorded
from stagewise.registry.webhooks import announce
from stagewise.schemas.status import Recommendation, RecommendationRequest


def recommendations(trial: OpenTrial) -> list[Recommendation]:
    return [
        Recommendation.model_validate(
            {name: getattr(row, name) for name in ("number", "after_stage", "recommendation", "message")}
            | {"plan": row.plan and json.loads(row.plan)}
            | signature(entry)
        )
        for row, entry in trial.signed(RecommendationRow)
    ]


def release(trial: OpenTrial, request: RecommendationRequest) -> Recommendation:
    stage = stages_recorded(trial)
    if not stage or request.after_stage not in (None, stage):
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
    return recommendations(trial)[-1]
