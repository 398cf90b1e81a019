"""What each layout needs of a mapping."""

from stagewise.errors import escape, invalid
from stagewise.intake.columns import unrecognised
from stagewise.intake.table import Table, folded
from stagewise.schemas.mapping import FileMapping, Layout
from stagewise.stats import Model

_COLUMNS = (
    "id",
    "arm",
    "entry",
    "entry_time",
    "last_contact",
    "follow_up",
    "state_known_until",
    "initial_state",
)
_ROW_COLUMNS = ("kind", "date", "time", "status", "source", "to", "start", "stop")
_STATUS_CODES = {"event_codes", "censored_codes"}
_OWN: dict[Layout, set[str]] = {
    "adtte": {"kind", "date", "time", "status"},
    "wide": {"states", *_STATUS_CODES},
    "long": {"states", "kind", "date", "time", "status", "contact_codes", *_STATUS_CODES},
    "start_stop": {"source", "to", "start", "stop", "status", *_STATUS_CODES},
}
_ADTTE = {"id": "USUBJID", "kind": "PARAMCD", "status": "CNSR"}
_ADTTE_ARMS = ("TRT01P", "TRTP", "ARM")


def named_columns(mapping: FileMapping) -> list[str]:
    names = [getattr(mapping, field) for field in (*_COLUMNS, *_ROW_COLUMNS)]
    names += [name for sources in mapping.states.values() for source in sources for _, name in source]
    return [name for name in [*names, *mapping.strata, *mapping.keep] if name]


def header_hints(mapping: FileMapping) -> set[str]:
    return {*map(folded, [*named_columns(mapping), *(_ADTTE.values() if mapping.layout == "adtte" else [])])}


def check_mapping(mapping: FileMapping, model: Model) -> None:
    """All that can be judged without a file."""

    def refuse(field: str, message: str) -> Exception:
        return invalid(f"/mapping/{'from' if field == 'source' else field}", message)

    layout, defaults = mapping.layout, FileMapping()
    for field in sorted(set().union(*_OWN.values()) - _OWN[layout]):
        if getattr(mapping, field) != getattr(defaults, field):
            raise refuse(
                field, f"The layout '{layout}' does not take this. Remove it, or set another `layout`."
            )
    required = {
        "adtte": [],
        "wide": ["id", "states"],
        "long": ["id"],
        "start_stop": ["id", "source", "to", "start", "stop"],
    }
    for field in required[layout]:
        if not getattr(mapping, field):
            raise refuse(field, f"The layout '{layout}' needs this. Add it.")
    if layout == "long":
        by_row = [mapping.kind, mapping.date or mapping.time]
        if not (all(by_row) or (mapping.states and not any([*by_row, mapping.status]))) or (
            mapping.date and mapping.time
        ):
            raise refuse("kind", "Give `kind` with one of `date` and `time`, or else only `states`.")
    if mapping.entry and mapping.entry_time:
        raise refuse("entry_time", "Give `entry` (dates) or `entry_time` (numbers), not both.")
    if {*map(folded, mapping.event_codes)} & {*map(folded, mapping.censored_codes)}:
        raise refuse("event_codes", "A code is among both these and `censored_codes`. Give both lists.")
    _check_targets(mapping, model)
    sources = [source for listed in mapping.states.values() for source in listed]
    if any(bool(source.date) == bool(source.time) for source in sources):
        raise refuse("states", "Give each entry either `date` or `time`.")
    if (
        layout != "adtte"
        and not mapping.entry
        and (mapping.date or mapping.last_contact or any(s.date for s in sources))
    ):
        raise refuse("entry", "With dates, the column of entry dates is needed. Name it.")


def _check_targets(mapping: FileMapping, model: Model) -> None:
    known = {"adtte": model.endpoints, "start_stop": model.states}.get(
        mapping.layout, model.states + model.endpoints
    )
    targets = [("codes", code, name) for code, name in mapping.codes.items() if name is not None]
    for field, key, name in targets + [("states", name, name) for name in mapping.states]:
        if name not in known:
            raise invalid(f"/mapping/{field}/{escape(key)}", f"'{name}' is not one of: {', '.join(known)}.")


def with_adtte_columns(mapping: FileMapping, table: Table, model: Model) -> FileMapping:
    """Fill in the standard's names. Dates are preferred to AVAL, whose unit and day count vary."""
    header = {*map(folded, table.header)}
    names: dict[str, str | None] = {field: getattr(mapping, field) or name for field, name in _ADTTE.items()}
    entry, day = mapping.entry or "STARTDT", mapping.date or "ADT"
    if not mapping.entry_time and (mapping.entry or folded(entry) in header):
        names["entry"] = entry
    if mapping.date or ("entry" in names and folded(day) in header and not mapping.time):
        names |= {"entry": entry, "date": day}
    else:
        names["time"] = mapping.time or "AVAL"
    if missing := [name for name in names.values() if name and folded(name) not in header]:
        raise unrecognised(table, missing, model.states[1:])
    names["arm"] = mapping.arm or next((name for name in _ADTTE_ARMS if folded(name) in header), None)
    return mapping.model_copy(update=names)
