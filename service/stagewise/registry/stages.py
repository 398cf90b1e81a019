"""Recording a stage, once and for good."""

import json
from collections.abc import Sequence
from datetime import date
from itertools import compress

from stagewise import __version__, stats
from stagewise.compute.analysis import stage_result
from stagewise.compute.cautions import cautions_about, some
from stagewise.compute.patients import Cohort
from stagewise.errors import Conflict, NotFound, invalid
from stagewise.registry.access import OpenTrial
from stagewise.registry.audit import signature
from stagewise.registry.paging import page_of, read_cursor
from stagewise.registry.plans import check_running
from stagewise.registry.tables import StageRow, now
from stagewise.registry.versions import Stored, cohort_of, data_hash, present, stored_patients
from stagewise.registry.webhooks import announce
from stagewise.schemas.calendar import clock_of, tick
from stagewise.schemas.common import Caution, Page
from stagewise.schemas.trials import RecordedStage, StageRequest, VersionUsed
from stagewise.warning_codes import WarningCode


def recorded_stages(trial: OpenTrial) -> list[RecordedStage]:
    return [
        RecordedStage(
            **json.loads(row.result),
            **signature(entry),
            accept_sparse=row.accept_sparse,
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
    """Return the stage, and whether this call recorded it."""
    earlier = recorded_stages(trial)
    if request.number <= len(earlier):
        return _repeat(trial, earlier[request.number - 1], request), False
    _check_turn(trial, earlier, request)
    stored = stored_patients(trial)
    patients = present(stored)
    if not patients:
        raise Conflict("no-patients", "The trial has no patients. Send them first.")
    cohort = cohort_of(trial, patients)
    cutoff = cohort.calendar.tick(request.cutoff, "/cutoff")
    if earlier and cutoff <= earlier[-1].tick:
        message = f"Stage {len(earlier)} was cut at {earlier[-1].cutoff}. Give a later cut-off."
        raise Conflict("cutoff-not-later", message)
    used = in_cut(patients, cohort, cutoff)
    _check_cut(used)
    stage = stats.analyse_stage(trial.design, cohort.histories, cutoff, [s.as_score() for s in earlier])
    result = stage_result(trial.design, cohort, cutoff, stage)
    for warning in result.warnings:
        if warning.code == "sparse_stage" and not request.accept_sparse:
            advice = "Wait for more events, or record the stage by hand with a reason in `accept_sparse`."
            raise Conflict("too-few-events", f"{warning.message} {advice}")
    result.warnings.extend(_allocation_warnings(stored, used))
    row = {
        "number": request.number,
        "result": result.model_dump_json(),
        "accept_sparse": request.accept_sparse,
        "software_version": __version__,
        "data_hash": data_hash(used),
    }
    details = request.model_dump(mode="json", include={"number", "cutoff"})
    trial.log("stage.recorded", reason=request.accept_sparse, details=details, evidence={StageRow: [row]})
    trial.row.blocked = None
    announce(trial, "stage.recorded", stage=request.number)
    return recorded_stages(trial)[-1], True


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


def in_cut(patients: Sequence[Stored], cohort: Cohort, cutoff: float) -> list[Stored]:
    return list(compress(patients, cohort.histories.entry <= cutoff))


def _check_cut(used: Sequence[Stored]) -> None:
    if not used:
        raise Conflict("no-patients", "No patient had entered by this cut-off. Give a later one.")
    if missing := [patient.id for patient in used if patient.arm is None]:
        raise Conflict(
            "missing-arms",
            f"{len(missing)} patient(s) in the cut have no arm: {some(missing)}. Send their allocations.",
        )


def _allocation_warnings(stored: dict[str, Stored], used: Sequence[Stored]) -> list[Caution]:
    found: dict[WarningCode, list[str]] = {
        "allocated_without_record": [patient.id for patient in stored.values() if patient.version == 0],
        "arm_changed": [patient.id for patient in used if patient.arm_version > 1],
    }
    messages: dict[WarningCode, str] = {
        "allocated_without_record": "These have an arm but no record, and were not analysed",
        "arm_changed": "The arm was changed after it was first given, and the latest was used",
    }
    return cautions_about(found, messages)


def data_of_stage(trial: OpenTrial, number: int) -> tuple[list[Stored], Cohort]:
    """The patients as they stood when the stage was recorded, before its cut."""
    row = trial.session.get_one(StageRow, {"trial_id": trial.id, "number": number})
    patients = present(stored_patients(trial, before=row.audit_number))
    return patients, cohort_of(trial, patients)


def list_versions_used(trial: OpenTrial, number: int, cursor: str | None, limit: int) -> Page[VersionUsed]:
    cutoff = stages_up_to(trial, number)[-1].tick
    (after,) = read_cursor(cursor, str) or [""]
    used = [p for p in in_cut(*data_of_stage(trial, number), cutoff) if p.id > after][: limit + 1]
    items = [VersionUsed(id=p.id, version=p.version, arm=p.arm or "") for p in used]
    return page_of(items, limit, lambda item: (item.id,))
