"""Checks of single numbers and short lists of them. Each comparison is written so that NaN fails it."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from stagewise.errors import invalid

NUMBER = int | float | np.integer | np.floating


def is_number(value: object) -> bool:
    return isinstance(value, NUMBER) and not math.isnan(value)


def check_number(name: str, value: float) -> None:
    if not is_number(value):
        raise invalid("", f"{name} cannot be {value!r}. Give a number.")


def check_not_negative(name: str, value: float) -> None:
    if not (is_number(value) and value >= 0):
        raise invalid("", f"{name} cannot be {value!r}. Give a number of 0 or more.")


def check_positive(name: str, value: float) -> None:
    if not (is_number(value) and 0 < value < math.inf):
        raise invalid("", f"{name} cannot be {value!r}. Give a finite number above 0.")


def check_count(name: str, value: int) -> None:
    if not (is_number(value) and value >= 1 and value % 1 == 0):
        raise invalid("", f"{name} cannot be {value!r}. Give a whole number of 1 or more.")


def check_position(name: str, value: int, among: Sequence[str] | None = None) -> None:
    """States, transitions, endpoints and arms go by position. Python would read -1 as the last."""
    if not (isinstance(value, int | np.integer) and 0 <= value < (len(among) if among else math.inf)):
        listed = f": {coding(among)}" if among else ""
        raise invalid("", f"{name} cannot be {value!r}. Give its position, from 0{listed}.")


def coding(names: Sequence[str]) -> str:
    return ", ".join(f"{code} for '{name}'" for code, name in enumerate(names))


def check_breaks(breaks: Sequence[float]) -> None:
    check_listed("breaks", breaks)
    if not all(is_number(b) and a < b for a, b in pairwise((0.0, *breaks))):
        raise invalid("", f"breaks cannot be {breaks!r}. Give times above 0, each later than the one before.")


def check_listed(name: str, given: object) -> None:
    if isinstance(given, str) or not hasattr(given, "__len__"):
        raise invalid("", f"{name} cannot be {given!r}. Give a tuple of numbers, even for one.")


def check_pieces(name: str, values: Sequence[float], breaks: Sequence[float]) -> None:
    """A step function of time that is never negative."""
    check_listed(name, values)
    check_breaks(breaks)
    if len(values) != len(breaks) + 1:
        raise invalid(
            "", f"Give {len(breaks) + 1} {name}, not {len(values)}: one more than there are breaks."
        )
    for value in values:
        check_not_negative(name, value)
