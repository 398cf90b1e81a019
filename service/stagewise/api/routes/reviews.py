"""Reviews between stages."""

from typing import Annotated

from fastapi import Path, Response

from stagewise.api import examples
from stagewise.api.calls import Called
from stagewise.api.guard import STATISTICIAN, guarded_router, operation
from stagewise.api.parameters import example, showing
from stagewise.registry import demo, reviews
from stagewise.registry.paging import whole
from stagewise.registry.prepared import all_evidence
from stagewise.schemas.common import Name, Page
from stagewise.schemas.keys import UNBLINDED
from stagewise.schemas.reviews import Review, ReviewPreview, ReviewRequest

router = guarded_router("/trials/{trial_id}/reviews", "Reviews")

TrialId = Annotated[Name, Path(openapi_examples=showing(demo.REVIEWED))]
ReviewNumber = Annotated[int, Path(ge=1, le=1_000_000_000, openapi_examples=showing(1))]
_DRY_RUN = {200: {"model": ReviewPreview, "description": "This is a dry run."}}


@router.post(
    "",
    status_code=201,
    response_model=Review,
    **operation(STATISTICIAN, 409, also=_DRY_RUN, stores=True, lane="heavy"),
)
def record_review(
    trial_id: TrialId, body: Annotated[ReviewRequest, example(examples.REVIEW)], call: Called
) -> Review | Response:
    """Record an unblinded, descriptive look at the stored patients. It spends no alpha and shows no test.

    A review that looks past the last stage bars a change of plan until a stage covers what it saw, so record any
    adaptation first. Before the first stage it fixes the design too. It cannot be taken back: try it with `dry_run`.
    """
    if body.dry_run:
        with call.read(trial_id) as trial:
            return Response(
                reviews.preview_review(trial, body).model_dump_json(), media_type="application/json"
            )
    return call.change_prepared(trial_id, lambda trial: reviews.prepare_review(trial, body), all_evidence)


@router.get("", **operation(UNBLINDED))
def list_reviews(trial_id: TrialId, call: Called) -> Page[Review]:
    """The reviews with their counts by arm, oldest first. Blinded roles find their number in the status."""
    with call.read_unblinded(trial_id, "reviews.read") as trial:
        return whole(reviews.recorded_reviews(trial))


@router.get("/{number}", **operation(UNBLINDED))
def read_review(trial_id: TrialId, number: ReviewNumber, call: Called) -> Review:
    """One review as it was recorded, with who asked for it and why."""
    with call.read_unblinded(trial_id, "review.read", number=number) as trial:
        return reviews.recorded_review(trial, number)
