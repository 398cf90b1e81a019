"""Which code is an event."""

from stagewise.intake.columns import listed
from stagewise.intake.subjects import Reader
from stagewise.intake.table import Cell, folded, text_of
from stagewise.intake.values import Unreadable, read_number


def read_statuses(
    reader: Reader, column: str | None, times: list[float | None], needed: list[bool] | None = None
) -> list[bool | None]:
    """Whether each row is an event. With no column, each row that has a time is."""
    if column is None:
        return [None if at is None else True for at in times]
    mapping = reader.mapping
    meaning = dict.fromkeys(map(folded, mapping.censored_codes), False)
    meaning |= dict.fromkeys(map(folded, mapping.event_codes), True)

    def parse(cell: Cell) -> bool:
        if folded(cell) not in meaning:
            raise Unreadable(f"is none of: {listed(meaning)}. Add it to `event_codes` or `censored_codes`.")
        return meaning[folded(cell)]

    statuses = reader.columns.read(column, parse)
    reader.require(column, statuses, needed or [at is not None for at in times])
    return statuses


def is_event_by_cnsr(cell: Cell) -> bool:
    flag = read_number(text_of(cell).replace(",", "."), ".")
    if flag < 0 or not flag.is_integer():
        raise Unreadable("is not 0 (an event) or a positive whole number (censored). Correct it.")
    return flag == 0
