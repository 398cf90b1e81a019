"""Recorded stages."""

from typing import Annotated

from stagewise.api import examples
from stagewise.api.calls import Called
from stagewise.api.guard import STATISTICIAN, guarded_router, operation
from stagewise.api.parameters import PAGE, Cursor, Limit, RunningTrialId, StageNumber, TrialId, example
from stagewise.registry import stages
from stagewise.registry.access import OpenTrial
from stagewise.registry.paging import whole
from stagewise.registry.prepared import Commit, all_evidence
from stagewise.schemas.common import Page
from stagewise.schemas.keys import UNBLINDED
from stagewise.schemas.trials import RecordedStage, StageRequest, VersionUsed

router = guarded_router("/trials/{trial_id}/stages", "Stages")

_REPEATED = {200: {"model": RecordedStage, "description": "This very stage was recorded before."}}


@router.post("", status_code=201, **operation(STATISTICIAN, 409, also=_REPEATED, stores=True, lane="heavy"))
def record_stage(
    trial_id: RunningTrialId, body: Annotated[StageRequest, example(examples.STAGE)], call: Called
) -> RecordedStage:
    """Analyse the stored patients at a cut-off and record the result. This spends alpha and cannot be undone.

    Stages come in order, at rising cut-offs that are not in the future, while the trial runs, once every
    patient in the cut has an arm and each endpoint has `min_events` new events. The same request again returns
    the stored stage.

    What was reported late counts in this stage. What was taken back since the stage before does not; `corrections`
    counts it by kind.
    """

    def prepare(snapshot: OpenTrial) -> Commit[RecordedStage]:
        commit = stages.prepare_stage(snapshot, body)

        def record(trial: OpenTrial) -> RecordedStage:
            stage, is_new = commit(trial)
            call.response.status_code = 201 if is_new else 200
            return stage

        return record

    return call.change_prepared(trial_id, prepare, all_evidence)


@router.get("", **operation(UNBLINDED))
def list_stages(trial_id: TrialId, call: Called) -> Page[RecordedStage]:
    """The stages as they were recorded. They are never computed again."""
    with call.read_unblinded(trial_id, "stages.read") as trial:
        return whole(stages.recorded_stages(trial))


@router.get("/{number}", **operation(UNBLINDED))
def read_stage(trial_id: TrialId, number: StageNumber, call: Called) -> RecordedStage:
    """One stage as it was recorded, with who asked for it and the software version."""
    with call.read_unblinded(trial_id, "stage.read", number=number) as trial:
        return stages.stages_up_to(trial, number)[-1]


@router.get("/{number}/patients", **operation(UNBLINDED))
def list_versions_used(
    trial_id: TrialId, number: StageNumber, call: Called, cursor: Cursor = None, limit: Limit = PAGE
) -> Page[VersionUsed]:
    """The version and the arm of each patient in the stage's cut."""
    with call.read_unblinded(trial_id, "patients.read", stage=number) as trial:
        return stages.list_versions_used(trial, number, cursor, limit)
