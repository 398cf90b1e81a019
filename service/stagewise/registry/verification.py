"""The export, and its check. The service and `stagewise verify` check the very same document."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from sqlalchemy import select

from stagewise import __version__, stats
from stagewise.compute.analysis import stage_result
from stagewise.compute.design import to_design
from stagewise.compute.patients import to_cohort
from stagewise.errors import invalid
from stagewise.registry import audit
from stagewise.registry.access import OpenTrial
from stagewise.registry.stages import in_cut
from stagewise.registry.tables import EVIDENCE, Base
from stagewise.registry.versions import data_hash, merge_versions, present
from stagewise.schemas.analysis import StageResult
from stagewise.schemas.record import Export, Verification
from stagewise.schemas.trials import Protocol
from stagewise.settings import UNLIMITED

Tables = dict[str, list[dict[str, Any]]]

_EQUAL = ("number", "patients", "events", "df", "decision")
_CLOSE = (
    "score",
    "covariance",
    "score_increment",
    "covariance_increment",
    "statistic",
    "log_p_value",
    "p_value",
)
_CLOSE_AFTER_INTEGRATION = (
    "combined_statistic",
    "critical_value",
    "conditional_error",
    "repeated_p_value",
    "overall_p_value",
)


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


def verify(export: Export, kept_head: str | None = None) -> Verification:
    if kept_head is not None and not re.fullmatch("[0-9a-f]{64}", kept_head := kept_head.strip().lower()):
        raise invalid("/query/head", "A head is 64 hexadecimal digits. Check the copy that was kept.")
    tables: Tables = defaultdict(list, export.tables)
    entries = tables["audit_entries"]
    problems = list(_chain_problems(export, tables))
    if kept_head is not None and all(entry.get("hash") != kept_head for entry in entries):
        problems.append("The head that was kept is not in the chain: the trail was cut short or rewritten.")
    recomputed = 0
    for position, row in enumerate(tables["stages"]):
        try:
            problems += [f"Stage {row['number']}: {text}" for text in _stage_problems(tables, position)]
            recomputed += 1
        except (ValueError, LookupError, TypeError):
            problems.append(
                f"Stage {row.get('number')} cannot be recomputed: it, or what it used, is malformed."
            )
    return Verification(
        valid=not problems,
        head=export.head,
        audit_entries=len(entries),
        stages_recomputed=recomputed,
        problems=problems[:100],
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


def _stage_problems(tables: Tables, position: int) -> Iterator[str]:
    row = tables["stages"][position]

    def before(name: str) -> list[dict[str, Any]]:
        return sorted(
            (r for r in tables[name] if r["audit_number"] < row["audit_number"]), key=lambda r: r["version"]
        )

    protocol = Protocol.model_validate_json(before("protocols")[-1]["content"]).design
    design = to_design(protocol, UNLIMITED)
    records = ((r["patient_id"], r["version"], r["content"]) for r in before("patient_versions"))
    patients = present(
        merge_versions(records, ((r["patient_id"], r["version"], r["arm"]) for r in before("allocations")))
    )
    cohort = to_cohort(
        [p.patient for p in patients], design.test, protocol.time_unit, UNLIMITED, need_arms=False
    )
    *earlier, stored = (
        StageResult.model_validate_json(r["result"]) for r in tables["stages"][: position + 1]
    )
    cutoff = stored.tick
    if data_hash(in_cut(patients, cohort, cutoff)) != row["data_hash"]:
        yield "its data are not those that it was recorded with."
    stage = stats.analyse_stage(design, cohort.histories, cutoff, [result.as_score() for result in earlier])
    again = stage_result(design, cohort, cutoff, stage)
    differing = [name for name in _EQUAL if getattr(again, name) != getattr(stored, name)]
    # Not the readings, whose wording a later release may change.
    claims = [[(c.endpoint, c.rejected, c.stage, c.direction) for c in r.endpoints] for r in (again, stored)]
    differing += ["endpoints"] * (claims[0] != claims[1])
    for names, tolerance in ((_CLOSE, 1e-8), (_CLOSE_AFTER_INTEGRATION, 1e-5)):
        pairs = {
            name: [np.array(getattr(result, name), dtype=float) for result in (again, stored)]
            for name in names
        }
        differing += [
            name for name, (a, b) in pairs.items() if not np.allclose(a, b, tolerance, tolerance, True)
        ]
    if differing:
        yield f"recomputing it gives another {', '.join(differing)}."
