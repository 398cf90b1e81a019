"""The one way in: a file to checked patients, and a report that accounts for every row."""

import hashlib
from collections import defaultdict
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np
from pydantic import ValidationError

from stagewise import stats
from stagewise.compute.cautions import caution, cautions_about
from stagewise.compute.documents import fault_from, parse
from stagewise.compute.patients import Cohort, check_count, to_cohort
from stagewise.compute.uncounted import reported_events, uncounted_warnings
from stagewise.errors import Fault, InvalidInput, invalid, within
from stagewise.intake.assembly import WARNINGS, Assembler, Course
from stagewise.intake.columns import Columns
from stagewise.intake.formats import open_file
from stagewise.intake.layouts import read_facts, read_subjects
from stagewise.intake.mappings import check_mapping, header_hints, named_columns, with_adtte_columns
from stagewise.intake.proposal import with_proposal
from stagewise.intake.selection import POPULATIONS, SCREENING, WITHDRAWN, select_rows
from stagewise.intake.subjects import Reader, Subject
from stagewise.intake.table import Table, bad_file
from stagewise.schemas.calendar import TimeUnit
from stagewise.schemas.mapping import Conversion, FileMapping, FileReport, HiddenByUnknownState
from stagewise.schemas.patients import Patient
from stagewise.schemas.trials import PatientBatch
from stagewise.settings import Limits
from stagewise.stats.event_counts import pooled_events
from stagewise.warning_codes import WarningCode


def convert(
    content: bytes,
    test: stats.LogRank,
    unit: TimeUnit,
    limits: Limits,
    mapping: FileMapping | None = None,
    saved: FileMapping | None = None,
) -> Conversion:
    """`saved` is the trial's own mapping, used for a table when none is given."""
    used = mapping or saved or FileMapping()
    try:
        return _convert(content, test, unit, limits, used, mapping is not None)
    except InvalidInput as error:
        # A saved mapping's arms are not for every caller's eyes.
        raise with_proposal(error, mapping or used.model_copy(update={"arms": {}})) from None


def _convert(
    content: bytes, test: stats.LogRank, unit: TimeUnit, limits: Limits, used: FileMapping, is_given: bool
) -> Conversion:
    check_mapping(used, test.model)
    with open_file(content, used, header_hints(used), limits.max_body_bytes) as found:
        if isinstance(found, Table):
            patients, cohort, reading = _from_table(found, used, test, unit, limits)
        elif is_given:
            raise invalid(
                "/mapping", "The file holds patients in Stagewise's own JSON. Send it with no mapping."
            )
        else:
            check_count(len(found), limits, "/file")
            with within("/file"):
                patients = parse(PatientBatch, {"patients": found}).patients
                cohort = to_cohort(patients, test, unit, limits, need_arms=False)
            reading = {"format": "json", "details": {}, "layout": "patients", "columns": [], "warnings": []}
            reading |= {"rows_read": len(patients), "rows_used": len(patients), "rows_left_out": {}}
    if not patients:
        left_out = ", ".join(f"{count} ({reason})" for reason, count in reading["rows_left_out"].items())
        raise bad_file(f"The file holds no patients. Rows left out: {left_out or 'none'}.")
    reading["warnings"] += cohort.warnings() + uncounted_warnings(test, cohort)
    report = FileReport(sha256=hashlib.sha256(content).hexdigest(), **reading, **_counts(cohort, test))
    return Conversion(patients=patients, report=report)


def _from_table(
    table: Table, mapping: FileMapping, test: stats.LogRank, unit: TimeUnit, limits: Limits
) -> tuple[list[Patient], Cohort, dict[str, Any]]:
    optional = list(WITHDRAWN)
    if mapping.layout == "adtte":
        mapping = with_adtte_columns(mapping, table, test.model)
        optional += ["EVNTDESC", *SCREENING, *POPULATIONS, *(["AVALU"] if mapping.time else [])]
    columns = Columns(table, mapping, named_columns(mapping), optional, limits)
    reader = read_subjects(columns, test.model, unit, select_rows(columns, test))
    check_count(len(reader.subjects), limits, "/file")
    read_facts(reader)

    # A patient with a fault is left alone from here on, so that it does not give a second, misleading one.
    assembler, faulty = Assembler(columns, test, reader.subjects), {fault.patient for fault in columns.faults}
    patients, places = [], []
    warned: dict[WarningCode, list[str]] = defaultdict(list)
    for name, subject in reader.subjects.items():
        before = len(columns.faults)
        course = None if name in faulty or not name else assembler.course(subject)
        if course and len(columns.faults) == before and (patient := _patient(reader, name, subject, course)):
            patients.append(patient)
            places.append((subject.row, [(move.row, move.column) for move in course.moves]))
            for code in course.warnings:
                warned[code].append(name)
            if mapping.arm and patient.arm is None:
                warned["no_arm"].append(name)
    try:
        cohort = to_cohort(patients, test, unit, limits, need_arms=False)
    except InvalidInput as error:
        for fault in error.faults:
            _place(columns, fault, places)
    columns.stop_on_faults()

    warnings = [caution(code, message) for code, message in table.warnings.items()]
    return (
        patients,
        cohort,
        {
            "format": table.format,
            "details": table.details,
            "layout": mapping.layout,
            "columns": list(columns.names.values()),
            "rows_read": len(columns.ids) + columns.left_out.total(),
            "rows_used": len(columns.ids),
            "rows_left_out": dict(columns.left_out),
            "warnings": warnings + cautions_about(warned, WARNINGS),
        },
    )


def _patient(reader: Reader, name: str, subject: Subject, course: Course) -> Patient | None:
    baseline, model = subject.baseline, reader.model
    dated = isinstance(baseline.get("entry"), date)
    strata = [baseline.get(f"stratum {column}") for column in reader.mapping.strata]
    deaths = [move.at for move in course.moves if model.states.index(move.target) in model.absorbing]
    # Only a last contact that the file itself gives may lie after a death; that earns a warning.
    contact = max(subject.contact, min([course.contact, *deaths]))
    fields = {
        "id": name,
        **{field: baseline.get(field) for field in ("arm", "entry", "initial_state")},
        "stratum": " | ".join(level or "missing" for level in strata) if any(strata) else None,
        "transitions": [
            {"to": m.target, "date" if dated else "time": reader.moment(subject, m.at)} for m in course.moves
        ],
        "last_contact" if dated else "follow_up": reader.moment(subject, contact),
        "state_known_until": None
        if course.known_until is None
        else reader.moment(subject, course.known_until),
    }
    try:
        return Patient.model_validate(fields)
    except ValidationError as error:
        for detail in error.errors():
            message = f"The patient's {detail['loc'][0]}: {fault_from(detail, [], None).message}"
            reader.columns.fault(subject.row, None, message)
        return None


def _place(columns: Columns, fault: Fault, places: list[tuple[int, list[tuple[int, str | None]]]]) -> None:
    _, _, position, *rest = (fault.pointer or "").split("/")
    row, moves = places[int(position)]
    row, column = moves[int(rest[1])] if rest[:1] == ["transitions"] and len(rest) > 1 else (row, None)
    columns.fault(row, column, fault.message)


def _counts(cohort: Cohort, test: stats.LogRank) -> dict[str, Any]:
    histories, model = cohort.histories, test.model
    known, owner = stats.cut(histories, np.inf, test.unknown_state), histories.owner
    hidden = (histories.times > histories.known_until[owner]) & np.isin(
        histories.targets, list(model.absorbing)
    )
    tied = (np.diff(histories.times) == 0) & (np.diff(owner) == 0)
    return {
        "clock": cohort.calendar.clock,
        "patients": len(cohort.ids),
        "patients_without_arm": len(cohort.without_arm),
        "events": pooled_events(test, known.histories),
        "events_reported": reported_events(test, histories),
        "same_day_events": len(np.unique(owner[1:][tied])),
        "unknown_state": HiddenByUnknownState(
            patients=known.unknown_state_patients,
            later_events=known.unknown_state_events,
            deaths=int(hidden.sum()),
        ),
    }


def without_positions(error: InvalidInput) -> InvalidInput:
    """A position in the converted list means nothing to someone who sent a file."""
    return InvalidInput([replace(fault, pointer="/file") for fault in error.faults])
