"""Warnings as they go into a result."""

from collections.abc import Mapping, Sequence

from stagewise.schemas.common import Caution
from stagewise.stats import cautions as stats


def cautions(notices: Sequence[stats.Caution]) -> list[Caution]:
    return [Caution(code=each.code, message=each.message) for each in notices]


def some(names: Sequence[str], shown: int = 10) -> str:
    more = f" and {len(names) - shown} more" if len(names) > shown else ""
    return ", ".join(names[:shown]) + more


def cautions_about(patients: Mapping[str, Sequence[str]], messages: Mapping[str, str]) -> list[Caution]:
    """One warning for each code that has patients."""
    return [
        Caution(code=code, message=f"{messages[code]}. {len(ids)} patient(s): {some(ids)}.")
        for code, ids in sorted(patients.items())
        if ids
    ]
