"""The one computation of a registered trial's stage, for recording it and for verifying it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress

from stagewise import stats
from stagewise.compute.analysis import stage_result
from stagewise.compute.cautions import cautions_about
from stagewise.compute.patients import Cohort
from stagewise.registry.versions import Stored, present
from stagewise.schemas.analysis import StageResult
from stagewise.schemas.common import Caution
from stagewise.warning_codes import WarningCode


@dataclass(frozen=True)
class Snapshot:
    """The patients as they stood at one point of the audit trail. `cohort` holds those present, in order."""

    stored: dict[str, Stored]
    cohort: Cohort

    def in_cut(self, cutoff: float) -> list[Stored]:
        return list(compress(present(self.stored), self.cohort.histories.entry <= cutoff))


def compute_stage(
    rules: int,
    design: stats.Design,
    cutoff: float,
    patients: Snapshot,
    earlier: Sequence[StageResult],
    patients_before: Callable[[], Snapshot],
) -> StageResult:
    """`patients_before` loads the patients as they stood at the stage before, if there is one."""
    stage = RULES[rules](design, cutoff, patients, earlier, patients_before)
    result = stage_result(design, patients.cohort, cutoff, stage)
    result.warnings.extend(_allocation_warnings(patients, cutoff))
    return result


def _subtract_recorded(
    design: stats.Design,
    cutoff: float,
    patients: Snapshot,
    earlier: Sequence[StageResult],
    patients_before: Callable[[], Snapshot],
) -> stats.Stage:
    """The increment is the score now less the one recorded before, so it takes in every correction since."""
    return stats.analyse_stage(design, patients.cohort.histories, cutoff, [s.as_score() for s in earlier])


# Old rules stay for good, since a stage is verified under those that it was recorded with.
RULES = {1: _subtract_recorded}


def _allocation_warnings(patients: Snapshot, cutoff: float) -> list[Caution]:
    found: dict[WarningCode, list[str]] = {
        "allocated_without_record": [p.id for p in patients.stored.values() if p.version == 0],
        "arm_changed": [p.id for p in patients.in_cut(cutoff) if p.arm_version > 1],
    }
    messages: dict[WarningCode, str] = {
        "allocated_without_record": "These have an arm but no record, and were not analysed",
        "arm_changed": "The arm was changed after it was first given, and the latest was used",
    }
    return cautions_about(found, messages)
