"""What the commands share: settings, and refusals as plain messages."""

from collections.abc import Iterator
from contextlib import contextmanager

import typer
from pydantic import ValidationError

from stagewise.errors import Fault, InvalidInput, Refusal
from stagewise.settings import Settings

REFUSED = 2


@contextmanager
def plain_errors() -> Iterator[None]:
    try:
        yield
    except InvalidInput as error:
        for fault in error.faults[:100]:
            typer.echo(f"Error{_place(fault)}: {fault.message}", err=True)
        if len(error.faults) > 100:
            typer.echo(f"There are {len(error.faults)} faults in all.", err=True)
        raise typer.Exit(REFUSED) from None
    except Refusal as error:
        typer.echo(f"Error: {error.message}", err=True)
        raise typer.Exit(REFUSED) from None


def _place(fault: Fault) -> str:
    parts = {"at": fault.pointer, "row": fault.row, "column": fault.column, "patient": fault.patient}
    place = ", ".join(f"{name} {value}" for name, value in parts.items() if value)
    return f" ({place})" if place else ""


def read_settings() -> Settings:
    try:
        return Settings()
    except ValidationError as error:
        faults = [Fault(f"STAGEWISE_{str(e['loc'][0]).upper()}: {e['msg']}.") for e in error.errors()]
        raise InvalidInput(faults) from None
