"""The export, and its check. The service and `stagewise verify` check the very same document."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import select

from stagewise import __version__
from stagewise.compute.design import to_design
from stagewise.compute.patients import to_cohort
from stagewise.compute.plan_change import change_before
from stagewise.errors import Conflict, invalid
from stagewise.registry import audit
from stagewise.registry.access import OpenTrial
from stagewise.registry.plans import changed_after
from stagewise.registry.stage_comparison import differences
from stagewise.registry.stage_rules import compute_stage
from stagewise.registry.stored_stages import read_stage
from stagewise.registry.tables import EVIDENCE, Base
from stagewise.registry.versions import Snapshot, data_hash, merge_versions, present
from stagewise.schemas.calendar import tick
from stagewise.schemas.record import Difference, Export, Verification
from stagewise.schemas.trials import Protocol, StageRequest
from stagewise.settings import UNLIMITED

Tables = dict[str, list[dict[str, Any]]]


@dataclass
class _Findings:
    altered: list[str]
    not_reproduced: list[str] = field(default_factory=list)
    differences: list[Difference] = field(default_factory=list)
    recomputed: int = 0

    def mismatch(self, row: audit.Row, text: str) -> None:
        """A version agrees with itself, so a stage that names this one and disagrees was altered."""
        if (recorded_by := row.get("software_version")) == __version__:
            self.altered.append(f"Stage {row.get('number')}: {text}")
        else:
            versions = f"Stagewise {recorded_by} recorded it, and this is {__version__}."
            self.not_reproduced.append(f"Stage {row.get('number')}: {text} {versions}")


def export_trial(trial: OpenTrial) -> Export:
    tables = {}
    for table in (
        Base.metadata.tables[name] for name in ["audit_entries", *(t.__tablename__ for t in EVIDENCE)]
    ):
        key = list(table.primary_key)  # It starts with the trial's id.
        rows = trial.session.connection().execute(select(table).where(key[0] == trial.id).order_by(*key))
        tables[str(table.name)] = [
            {str(name): value for name, value in row.items()} for row in rows.mappings()
        ]
    return Export.model_construct(
        format="stagewise-trial",
        version=1,
        software_version=__version__,
        trial_id=trial.id,
        head=audit.head(trial.session, trial.id)[1],
        tables=tables,
    )


def verify(export: Export, kept_head: str | None = None, *, with_figures: bool = False) -> Verification:
    if kept_head is not None and not re.fullmatch("[0-9a-f]{64}", kept_head := kept_head.strip().lower()):
        raise invalid("/query/head", "A head is 64 hexadecimal digits. Check the copy that was kept.")
    tables: Tables = defaultdict(list, export.tables)
    entries = tables["audit_entries"]
    found = _Findings(altered=list(_chain_problems(export, tables)))
    if kept_head is not None and all(entry.get("hash") != kept_head for entry in entries):
        found.altered.append(
            "The head that was kept is not in the chain: the trail was cut short or rewritten."
        )
    for position, row in enumerate(tables["stages"]):
        try:
            _check_stage(tables, position, found, with_figures)
        except Conflict as too_new:
            found.mismatch(row, f"it cannot be recomputed. {too_new.message}")
        except (ValueError, LookupError, TypeError, OverflowError):
            found.mismatch(row, "it cannot be recomputed, since it or what it used cannot be read.")
    problems = found.altered + found.not_reproduced
    return Verification(
        valid=not problems,
        head=export.head,
        audit_entries=len(entries),
        stages_recomputed=found.recomputed,
        problems=problems[:100],
        outcome="altered" if found.altered else "not_reproduced" if problems else "valid",
        software_version=__version__,
        differences=found.differences[:100],
    )


def _chain_problems(export: Export, tables: Tables) -> Iterator[str]:
    written = defaultdict(list)
    for name, rows in tables.items():
        for row in rows if name != "audit_entries" else []:
            written[row.get("audit_number")].append((name, row))
    previous = audit.GENESIS
    for position, entry in enumerate(tables["audit_entries"], 1):
        number = entry.get("number")
        if entry.get("previous_hash") != previous or (number != position and previous == audit.GENESIS):
            yield f"Audit entry {number} does not follow the one before it: an entry is missing or was changed."
        if entry.get("hash") != audit.entry_digest(entry) or entry.get("chain") != export.trial_id:
            yield f"Audit entry {number} was changed."
        if entry.get("rows_hash") != audit.rows_digest(written.pop(number, [])):
            yield f"The rows written by audit entry {number} ({entry.get('action')}) were changed, added or removed."
        previous = entry.get("hash", "")
    if previous != export.head or not tables["audit_entries"]:
        yield "The audit trail does not end at its head."
    for number, orphans in written.items():
        yield f"Rows of {orphans[0][0]} cite audit entry {number}, which is missing."


def _check_stage(tables: Tables, position: int, found: _Findings, with_figures: bool) -> None:
    rows = tables["stages"][: position + 1]
    row = rows[-1]
    *earlier, stored = (read_stage(r["result"]) for r in rows)
    protocol = Protocol.model_validate_json(_before(tables, "protocols", row)[-1]["content"])
    design = to_design(protocol.design, UNLIMITED)

    def patients_at(stage: audit.Row) -> Snapshot:
        merged = merge_versions(
            (
                (r["patient_id"], r["version"], r["content"])
                for r in _before(tables, "patient_versions", stage)
            ),
            ((r["patient_id"], r["version"], r["arm"]) for r in _before(tables, "allocations", stage)),
        )
        records = [p.patient for p in present(merged)]
        return Snapshot(
            merged, to_cohort(records, design.test, protocol.design.time_unit, UNLIMITED, need_arms=False)
        )

    patients, cutoff = patients_at(row), stored.result.tick
    if data_hash(patients.in_cut(cutoff)) != row["data_hash"]:
        found.altered.append(f"Stage {row['number']}: its data are not those that it was recorded with.")
    # The cut-off is an input, so recomputing misses a change that passes no event.
    entry = {entry["number"]: entry for entry in tables["audit_entries"]}[row["audit_number"]]
    if tick(StageRequest.model_validate_json(entry["details"]).cutoff) != cutoff:
        found.altered.append(f"Stage {row['number']}: its cut-off is not the one in its audit entry.")
    adapted = (
        (r["after_stage"], r["plan"])
        for r in tables["adaptations"]
        if r["audit_number"] < row["audit_number"]
    )
    change = change_before(len(rows), protocol, design, changed_after(protocol.plan, adapted))
    again = compute_stage(
        stored.rules,
        design,
        cutoff,
        patients,
        [s.result for s in earlier],
        lambda: patients_at(rows[-2]),
        change,
    )
    differing = differences(stored, again)
    for pointer, recorded, recomputed in differing:
        figures = f"recorded {json.dumps(recorded)}, recomputed {json.dumps(recomputed)}"
        found.differences.append(
            Difference(
                stage=row["number"],
                field=pointer,
                recorded_by=row["software_version"],
                figures=figures if with_figures else None,
            )
        )
    if names := dict.fromkeys(pointer.split("/")[1] for pointer, _, _ in differing):
        found.mismatch(row, f"recomputing it gives another {', '.join(names)}.")
    found.recomputed += 1


def _before(tables: Tables, name: str, stage: audit.Row) -> list[audit.Row]:
    rows = (row for row in tables[name] if row["audit_number"] < stage["audit_number"])
    return sorted(rows, key=lambda row: row["version"])
