"""Reading patients' versions and arms as they stood at any point of the audit trail."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

from sqlalchemy import select

from stagewise.compute.patients import Cohort, to_cohort
from stagewise.registry import audit
from stagewise.registry.access import OpenTrial
from stagewise.registry.tables import AllocationRow, PatientRow
from stagewise.schemas.patients import Patient
from stagewise.settings import UNLIMITED

_IDS_PER_QUERY = 5000


@dataclass(frozen=True, slots=True)
class Stored:
    """A patient's latest record and arm. A version is 0 while there is none."""

    id: str
    version: int = 0
    content: str | None = None
    arm_version: int = 0
    arm: str | None = None

    @property
    def patient(self) -> Patient:
        return Patient.model_validate_json(self.content or "").model_copy(update={"arm": self.arm})


@dataclass(frozen=True)
class Snapshot:
    """The patients as they stood at one point of the audit trail. `cohort` holds those present, in order."""

    stored: dict[str, Stored]
    cohort: Cohort

    def in_cut(self, cutoff: float) -> list[Stored]:
        return list(compress(present(self.stored), self.cohort.histories.entry <= cutoff))


def stored_patients(
    trial: OpenTrial, ids: Sequence[str] | None = None, before: int | None = None
) -> dict[str, Stored]:
    """By id, including deleted patients and arms that await theirs. `before` is an audit number."""
    records = _latest(trial, PatientRow, PatientRow.content, ids, before)
    arms = _latest(trial, AllocationRow, AllocationRow.arm, ids, before)
    return merge_versions(records, arms)


def stored_strata(trial: OpenTrial, without: Sequence[str]) -> set[str]:
    """Those of the patients present, apart from the ids in `without`."""
    latest = {
        name: content for name, _, content in _latest(trial, PatientRow, PatientRow.content, None, None)
    }
    others = filter(None, (latest[name] for name in latest.keys() - without))
    return {stratum for content in others if (stratum := json.loads(content).get("stratum"))}


def merge_versions(
    records: Iterator[tuple[str, int, str | None]], arms: Iterator[tuple[str, int, str | None]]
) -> dict[str, Stored]:
    """Both run from old versions to new."""
    record = {patient: (version, content) for patient, version, content in records}
    arm = {patient: (version, name) for patient, version, name in arms}
    absent = (0, None)
    return {
        i: Stored(i, *record.get(i, absent), *arm.get(i, absent)) for i in sorted(record.keys() | arm.keys())
    }


def _latest(
    trial: OpenTrial,
    table: type[PatientRow | AllocationRow],
    value: Any,
    ids: Sequence[str] | None,
    before: int | None,
) -> Iterator[tuple[str, int, str | None]]:
    query = select(table.patient_id, table.version, value).where(table.trial_id == trial.id)
    if before is not None:
        query = query.where(table.audit_number < before)
    query = query.order_by(table.patient_id, table.version)
    connection = trial.session.connection()
    if ids is None:
        yield from connection.execute(query)
        return
    for start in range(0, len(ids), _IDS_PER_QUERY):
        yield from connection.execute(query.where(table.patient_id.in_(ids[start : start + _IDS_PER_QUERY])))


def present(stored: dict[str, Stored]) -> list[Stored]:
    return [patient for patient in stored.values() if patient.content is not None]


def cohort_of(trial: OpenTrial, patients: Sequence[Stored]) -> Cohort:
    unit = trial.protocol.design.time_unit
    records = [stored.patient for stored in patients]
    return to_cohort(records, trial.design.test, unit, UNLIMITED, clock=trial.clock, need_arms=False)


def data_hash(patients: Sequence[Stored]) -> str:
    return audit.digest([[p.id, p.version, p.content, p.arm] for p in patients])
