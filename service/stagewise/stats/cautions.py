"""Warnings that travel with a result."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Caution:
    code: str
    message: str
