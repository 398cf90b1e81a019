"""Checks at the door of the statistics. Their errors are `ValueError`s that name the fix."""

from numbers import Integral
from typing import Any, get_args

from stagewise.errors import invalid


def check_choice(name: str, value: object, choices: Any) -> None:
    """`choices` is a `Literal`."""
    if value not in get_args(choices):
        known = ", ".join(repr(choice) for choice in get_args(choices))
        raise invalid("", f"{name} cannot be {value!r}. Use one of: {known}.")


def check_kind(name: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise invalid("", f"{name} cannot be of type {type(value).__name__}. Give a {kind.__name__}.")


def check_integer(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise invalid("", f"{name} cannot be {value!r}. Give an integer of at least {least}.")
