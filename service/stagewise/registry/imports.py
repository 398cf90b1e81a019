"""Storing a converted file: all of it or none."""

from stagewise.compute.cautions import cautions_about
from stagewise.errors import InvalidInput
from stagewise.intake.convert import without_positions
from stagewise.registry.access import OpenTrial
from stagewise.registry.patients import plan_changes, store_changes
from stagewise.registry.versions import present, stored_patients
from stagewise.schemas.mapping import Conversion, FileMapping
from stagewise.schemas.trials import Imported


def import_patients(
    trial: OpenTrial,
    conversion: Conversion,
    *,
    name: str,
    mapping: FileMapping | None,
    reason: str | None,
    dry_run: bool,
) -> Imported:
    try:
        changes = plan_changes(trial, conversion.patients)
    except InvalidInput as error:
        raise without_positions(error) from None
    in_file = set(changes.cohort.ids)
    lacking = [patient.id for patient in present(stored_patients(trial)) if patient.id not in in_file]
    summary = changes.summary
    plain = {_without_padding(name) for name in lacking}
    alike = [name for name in changes.created if _without_padding(name) in plain]
    message = "These new ids differ from stored ones only in zeros or letter case, and are other patients"
    summary.warnings.extend(cautions_about({"similar_id": alike}, {"similar_id": message}))
    if not dry_run:
        details = {
            "file": name,
            "sha256": conversion.report.sha256,
            "mapping": mapping and mapping.model_dump(mode="json", exclude_defaults=True),
        }
        store_changes(trial, changes, "file.imported", reason, details)
    return Imported(
        **dict(summary),
        dry_run=dry_run,
        created_ids=changes.created,
        updated_ids=changes.updated,
        missing_from_file=lacking,
        report=conversion.report,
    )


def _without_padding(name: str) -> str:
    """What is left of an id that has been through a spreadsheet."""
    return name.casefold().removesuffix(".0").lstrip("0")
