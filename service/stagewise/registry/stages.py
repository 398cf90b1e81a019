"""Recording a stage, once and for good."""

import json
from collections.abc import Sequence
from datetime import date

from stagewise import __version__
from stagewise.compute.cautions import some
from stagewise.compute.patients import Cohort
from stagewise.compute.plan_change import Change, change_before
from stagewise.errors import Conflict, NotFound, invalid
from stagewise.registry.access import OpenTrial
from stagewise.registry.audit import Row, signature
from stagewise.registry.paging import page_of, read_cursor
from stagewise.registry.plans import check_running, plan_changed_after
from stagewise.registry.prepared import Commit
from stagewise.registry.stage_rules import compute_stage
from stagewise.registry.stored_stages import current_rules, read_stage, write_stage
from stagewise.registry.tables import StageRow, now
from stagewise.registry.versions import Snapshot, Stored, cohort_of, data_hash, present, stored_patients
from stagewise.registry.webhooks import announce
from stagewise.schemas.calendar import clock_of, tick
from stagewise.schemas.common import Page
from stagewise.schemas.trials import RecordedStage, StageRequest, VersionUsed


def recorded_stages(trial: OpenTrial) -> list[RecordedStage]:
    return [
        RecordedStage(
            **dict(read_stage(row.result).result),
            **signature(entry),
            accept_sparse=row.accept_sparse,
            accept_unreached=json.loads(entry.details).get("accept_unreached"),
            software_version=row.software_version,
            data_hash=row.data_hash,
        )
        for row, entry in trial.signed(StageRow)
    ]


def stages_up_to(trial: OpenTrial, number: int) -> list[RecordedStage]:
    stages = recorded_stages(trial)
    if not 1 <= number <= len(stages):
        raise NotFound("stage-not-found", f"Stage {number} is not recorded; {len(stages)} stage(s) are.")
    return stages[:number]


def record_stage(trial: OpenTrial, request: StageRequest) -> tuple[RecordedStage, bool]:
    return prepare_stage(trial, request)(trial)


def prepare_stage(trial: OpenTrial, request: StageRequest) -> Commit[tuple[RecordedStage, bool]]:
    """Check and compute. The commit returns the stage, and whether it recorded it."""
    earlier = recorded_stages(trial)
    if request.number <= len(earlier):
        return lambda locked: (_repeat(locked, earlier[request.number - 1], request), False)
    _check_turn(trial, earlier, request)
    patients = _snapshot(trial)
    if not patients.cohort.ids:
        raise Conflict("no-patients", "The trial has no patients. Send them first.")
    cutoff = patients.cohort.calendar.tick(request.cutoff, "/cutoff")
    if earlier and cutoff <= earlier[-1].tick:
        message = f"Stage {len(earlier)} was cut at {earlier[-1].cutoff}. Give a later cut-off."
        raise Conflict("cutoff-not-later", message)
    used = patients.in_cut(cutoff)
    _check_cut(used)
    change = change_before(request.number, trial.protocol, trial.design, plan_changed_after(trial))
    unreached = _check_planned_look(change, earlier, patients.cohort, request) if change else None
    result = compute_stage(
        current_rules(),
        trial.design,
        cutoff,
        patients,
        earlier,
        lambda: _snapshot_at(trial, len(earlier)),
        change,
    )
    for warning in result.warnings:
        if warning.code == "sparse_stage" and not request.accept_sparse:
            advice = "Wait for more events, or record the stage by hand with a reason in `accept_sparse`."
            raise Conflict("too-few-events", f"{warning.message} {advice}")
    row = {
        "number": request.number,
        "result": write_stage(result),
        "accept_sparse": request.accept_sparse,
        "software_version": __version__,
        "data_hash": data_hash(used),
    }
    return lambda locked: (_store(locked, request, row, unreached), True)


def _store(trial: OpenTrial, request: StageRequest, row: Row, unreached: str | None) -> RecordedStage:
    details = request.model_dump(mode="json", include={"number", "cutoff"})
    details |= {"accept_unreached": unreached} if unreached else {}
    trial.log(
        "stage.recorded",
        reason=request.accept_sparse or unreached,
        details=details,
        evidence={StageRow: [row]},
    )
    trial.row.blocked = None
    announce(trial, "stage.recorded", stage=request.number)
    return recorded_stages(trial)[-1]


def _repeat(trial: OpenTrial, stage: RecordedStage, request: StageRequest) -> RecordedStage:
    if clock_of(request.cutoff) != clock_of(stage.cutoff) or tick(request.cutoff) != stage.tick:
        raise Conflict(
            "stage-already-recorded",
            f"Stage {stage.number} is recorded with the cut-off {stage.cutoff}, and cannot be changed. "
            "Late data count in the next stage.",
        )
    trial.log("stage.read", details={"number": stage.number})
    return stage


def _check_turn(trial: OpenTrial, earlier: Sequence[RecordedStage], request: StageRequest) -> None:
    check_running(trial, earlier)
    if request.number != len(earlier) + 1:
        raise Conflict("stage-out-of-order", f"The next stage is number {len(earlier) + 1}. Record it first.")
    if isinstance(request.cutoff, date) and request.cutoff > now().date():
        raise invalid("/cutoff", f"{request.cutoff} is in the future (UTC). Record the stage on or after it.")


def _check_planned_look(
    change: Change, earlier: Sequence[RecordedStage], cohort: Cohort, request: StageRequest
) -> str | None:
    """Return the reason for not waiting, if one was needed."""
    planned, claims = (
        change.planned_look(earlier, cohort.histories),
        change.registered.design.separated_after(len(earlier)),
    )
    cause = (
        f"The plan was changed, so the claim on {' and '.join(claims)} needs the look of the registered plan"
    )
    if planned is None and not request.accept_unreached:
        raise Conflict(
            "planned-look-not-reached",
            f"{cause}, and its first {change.registered.patients} patients have not had that look's events. Wait for "
            "them or, if they can no longer be reached, record the stage by hand with a reason in `accept_unreached`.",
        )
    if planned is not None and planned > tick(request.cutoff):
        message = (
            f"{cause}, which falls at {cohort.calendar.moment(planned)}. Give that cut-off or a later one."
        )
        raise Conflict("planned-look-not-reached", message)
    return request.accept_unreached if planned is None else None


def _check_cut(used: Sequence[Stored]) -> None:
    if not used:
        raise Conflict("no-patients", "No patient had entered by this cut-off. Give a later one.")
    if missing := [patient.id for patient in used if patient.arm is None]:
        raise Conflict(
            "missing-arms",
            f"{len(missing)} patient(s) in the cut have no arm: {some(missing)}. Send their allocations.",
        )


def _snapshot(trial: OpenTrial, before: int | None = None) -> Snapshot:
    stored = stored_patients(trial, before=before)
    return Snapshot(stored, cohort_of(trial, present(stored)))


def _snapshot_at(trial: OpenTrial, number: int) -> Snapshot:
    row = trial.session.get_one(StageRow, {"trial_id": trial.id, "number": number})
    return _snapshot(trial, row.audit_number)


def data_of_stage(trial: OpenTrial, number: int) -> tuple[list[Stored], Cohort]:
    """The patients as they stood when the stage was recorded, before its cut."""
    patients = _snapshot_at(trial, number)
    return present(patients.stored), patients.cohort


def list_versions_used(trial: OpenTrial, number: int, cursor: str | None, limit: int) -> Page[VersionUsed]:
    cutoff = stages_up_to(trial, number)[-1].tick
    (after,) = read_cursor(cursor, str) or [""]
    used = [p for p in _snapshot_at(trial, number).in_cut(cutoff) if p.id > after][: limit + 1]
    items = [VersionUsed(id=p.id, version=p.version, arm=p.arm or "") for p in used]
    return page_of(items, limit, lambda item: (item.id,))
