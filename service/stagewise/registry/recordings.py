"""Which recordings of stages stand, and which were voided. Nothing here reads a result."""

from sqlalchemy import ColumnElement, func, select

from stagewise.registry.access import OpenTrial
from stagewise.registry.tables import AuditRow, StageRow, VoidRow


def _stands(trial: OpenTrial) -> ColumnElement[bool]:
    return StageRow.number.not_in(select(VoidRow.recording).where(VoidRow.trial_id == trial.id))


def standing_rows(trial: OpenTrial) -> list[tuple[StageRow, AuditRow]]:
    """Stage 1, stage 2 and so on."""
    return trial.signed(StageRow, _stands(trial))


def stages_recorded(trial: OpenTrial) -> int:
    """Those that stand."""
    return trial.session.scalars(
        select(func.count()).where(StageRow.trial_id == trial.id, _stands(trial))
    ).one()


def recordings(trial: OpenTrial) -> int:
    """The results that have been seen, voided ones too."""
    return trial.session.scalars(select(func.count()).where(StageRow.trial_id == trial.id)).one()


def was_voided(trial: OpenTrial, stage: int) -> bool:
    return bool(trial.signed(VoidRow, VoidRow.stage == stage))


def rests_on_void(trial: OpenTrial, after_stage: int, audit_number: int) -> bool:
    """Whether what this entry wrote after a stage has since lost that stage."""
    return bool(trial.signed(VoidRow, VoidRow.stage == after_stage, VoidRow.audit_number > audit_number))
