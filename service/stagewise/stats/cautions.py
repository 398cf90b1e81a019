"""Warnings that travel with a result."""

from dataclasses import dataclass

from stagewise.warning_codes import WarningCode


@dataclass(frozen=True)
class Caution:
    code: WarningCode
    message: str
