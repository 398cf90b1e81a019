"""Checks at the door of the statistics. Their errors are `ValueError`s that name the fix."""

from typing import Any, get_args

from stagewise.errors import invalid


def check_choice(name: str, value: object, choices: Any) -> None:
    """`choices` is a `Literal`."""
    if value not in get_args(choices):
        known = ", ".join(repr(choice) for choice in get_args(choices))
        raise invalid("", f"{name} cannot be {value!r}. Use one of: {known}.")
