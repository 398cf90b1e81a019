"""Refusals that every layer may raise, and that the API and the command line present."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Fault:
    """One thing wrong with the input: where it is, and what to do about it."""

    message: str
    pointer: str | None = None
    patient: str | None = None
    row: int | None = None
    column: str | None = None


class Refusal(Exception):
    """A request that is understood and turned down. `code` is stable; the message is for people."""

    status = 400

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code
        self.message = message


class Unauthenticated(Refusal):
    status = 401


class Forbidden(Refusal):
    status = 403


class NotFound(Refusal):
    status = 404


class Conflict(Refusal):
    status = 409


class TooLarge(Refusal):
    status = 413


class TooMuchQueued(Refusal):
    status = 429


class InvalidInput(Refusal, ValueError):
    status = 422

    def __init__(self, faults: Sequence[Fault]) -> None:
        more = f" There are {len(faults)} faults in all." if len(faults) > 1 else ""
        super().__init__("invalid-input", faults[0].message + more)
        self.faults = tuple(faults)


def invalid(pointer: str, message: str) -> InvalidInput:
    return InvalidInput([Fault(message, pointer)])


def escape(name: object) -> str:
    """A name as one segment of a JSON pointer (RFC 6901)."""
    return str(name).replace("~", "~0").replace("/", "~1")


@contextmanager
def within(pointer: str) -> Iterator[None]:
    """Place the faults raised inside under `pointer`, so that a check need not know the whole request."""
    try:
        yield
    except InvalidInput as error:
        faults = [f if f.pointer is None else replace(f, pointer=pointer + f.pointer) for f in error.faults]
        raise InvalidInput(faults) from None
