"""Rows to facts about patients. Each layout has its own way of saying what happened when."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import Any, NamedTuple

from stagewise.compute.cautions import some
from stagewise.errors import invalid
from stagewise.intake.columns import Columns, listed
from stagewise.intake.table import Cell, bad_file, folded, text_of
from stagewise.intake.values import Unreadable, read_number
from stagewise.schemas.calendar import DAYS, TimeUnit, tick
from stagewise.stats import Model

_UNITS: dict[str, TimeUnit] = {
    spelling: unit for unit in DAYS for spelling in (unit, unit[:-1], unit[:-1] + "(s)", unit[0])
}


class Fact(NamedTuple):
    """A state or an endpoint was reached at `at`, or was not yet. Times run from entry, in the trial's ticks."""

    target: str
    at: float
    happened: bool
    row: int
    column: str | None
    source: str = ""
    description: str = ""


@dataclass(slots=True)
class Subject:
    row: int
    baseline: dict[str, Any] = field(default_factory=dict)
    contact: float = 0.0
    known_until: float | None = None
    facts: list[Fact] = field(default_factory=list)


class Reader:
    """Reads the baseline fields on creation; `read_facts` does the rest."""

    def __init__(self, columns: Columns, model: Model, unit: TimeUnit, arms: dict[str, str]) -> None:
        self.columns, self.mapping, self.model, self.unit = columns, columns.mapping, model, unit
        self.targets: dict[str, str | None] = {folded(name): name for name in model.states}
        if self.mapping.layout != "start_stop":
            endpoints = {folded(name): name for name in model.endpoints}
            self.targets = dict(endpoints) if self.mapping.layout == "adtte" else endpoints | self.targets
        self.targets |= {folded(code): name for code, name in self.mapping.codes.items()}
        self._leave_out_kinds()
        self.subjects: dict[str, Subject] = {}
        for row, patient in enumerate(columns.ids):
            if patient not in self.subjects:
                self.subjects[patient] = Subject(row)
            elif self.mapping.layout == "wide":
                columns.fault(
                    row, self.mapping.id, "This id is repeated. For several rows a patient, use 'long'."
                )
        self.owners = [self.subjects[patient] for patient in columns.ids]
        self._read_baseline(arms)

    def _leave_out_kinds(self) -> None:
        columns, mapping = self.columns, self.mapping
        if mapping.layout == "adtte":
            found = sorted({text_of(cell) for cell in columns.raw(mapping.kind)})
            if absent := [
                e for e in self.model.endpoints if e not in {self.targets.get(folded(c)) for c in found}
            ]:
                raise bad_file(
                    f"No row has the parameter {', '.join(absent)}; the file has: {listed(found)}. Name the design's "
                    "endpoints after the parameters, or match them in the mapping's `codes`.",
                    column=mapping.kind,
                )
            codes = columns.codes(mapping.kind)
            used = {
                patient
                for patient, code in zip(columns.ids, codes, strict=True)
                if self.targets.get(code or "")
            }
            if lost := sorted({*columns.ids} - used):
                message = (
                    f"{len(lost)} subject(s) have no row for any endpoint, and were left out: {some(lost)}."
                )
                columns.table.warnings["no_endpoint_rows"] = message
            columns.keep(
                [
                    f"other parameter: {c[:40].upper()}" if c and not self.targets.get(c) else None
                    for c in codes
                ]
            )
        elif mapping.kind:
            dropped = {code for code, name in self.targets.items() if name is None}
            columns.keep(
                [
                    "kind left out by the mapping" if c in dropped else None
                    for c in columns.codes(mapping.kind)
                ]
            )

    def _read_baseline(self, arms: dict[str, str]) -> None:
        columns, mapping = self.columns, self.mapping
        self._agree("arm", mapping.arm, [arms.get(folded(cell)) for cell in columns.raw(mapping.arm)])
        if mapping.entry:
            self._agree("entry", mapping.entry, columns.dates(mapping.entry))
            unread = {fault.patient for fault in columns.faults}
            for patient, subject in self.subjects.items():
                if "entry" not in subject.baseline and patient not in unread:
                    message = "The entry date is missing. Fill it in, or leave the patient out with `keep`."
                    columns.fault(subject.row, mapping.entry, message)
        elif mapping.entry_time:
            self._agree("entry", mapping.entry_time, self._numbers(mapping.entry_time))
            self._require(
                mapping.entry_time, ["entry" in subject.baseline or None for subject in self.owners]
            )
        if mapping.initial_state:
            self._agree("initial_state", mapping.initial_state, self._targets(mapping.initial_state))
        for name in mapping.strata:
            self._agree(f"stratum {name}", name, columns.codes(name))

    def _agree(self, name: str, column: str | None, values: list[Any]) -> None:
        """A baseline field may be blank on any of a patient's rows, but not differ between them."""
        for row, (subject, value) in enumerate(zip(self.owners, values, strict=True)):
            if value is not None and subject.baseline.setdefault(name, value) != value:
                self.columns.fault(
                    row, column, "This differs from the patient's earlier row. Make them agree."
                )

    def _require(self, column: str | None, values: list[Any], rows: list[Any] | None = None) -> None:
        unread = {(fault.row, fault.column) for fault in self.columns.faults}
        name = self.columns.names.get(folded(column))
        for row, value in enumerate(values):
            if (
                value is None
                and (rows is None or rows[row])
                and (self.columns.numbers[row], name) not in unread
            ):
                self.columns.fault(row, column, "This value is missing. Fill it in.")

    def _targets(self, column: str | None) -> list[str | None]:
        contacts = {*map(folded, self.mapping.contact_codes)}

        def parse(cell: Cell) -> str | None:
            if folded(cell) not in contacts and not self.targets.get(folded(cell)):
                raise Unreadable(f"is none of: {listed(self.targets)}. Add it to the mapping's `codes`.")
            return "" if folded(cell) in contacts else self.targets[folded(cell)]

        return self.columns.read(column, parse)

    def _numbers(self, column: str) -> list[float | None]:
        """In days where the trial has dates, and otherwise in the design's unit."""
        stated = self.mapping.unit

        def parse(cell: Cell) -> TimeUnit:
            if (unit := _UNITS.get(folded(cell))) is None or stated not in (None, unit):
                raise Unreadable("is not days, weeks, months or years, or is not the mapping's `unit`.")
            return unit

        own = self.columns.read("AVALU" if column == self.mapping.time else None, parse)
        if not stated and not any(own):
            self.columns.stop_on_faults()
            raise invalid(
                "/mapping/unit", f"The unit of '{column}' is not stated, and is never guessed. Give `unit`."
            )
        units = [unit or stated for unit in own]
        numbers, per_tick = self.columns.decimals(column), 1 if self.mapping.entry else DAYS[self.unit]
        self._require("AVALU", units, [number is not None for number in numbers])
        self.columns.table.details[f"unit of {column}"] = ", ".join(sorted({unit for unit in units if unit}))
        pairs = zip(numbers, units, strict=True)
        return [None if n is None or unit is None else tick(n * (DAYS[unit] / per_tick)) for n, unit in pairs]

    def times(self, day: str | None, time: str | None) -> list[float | None]:
        """A column of dates or of numbers, as ticks since each patient's entry."""
        if time:
            times = self._numbers(time)
            if self.mapping.entry:
                message = "Times were added to the entry dates, as whole days and with no day subtracted."
                self.columns.table.warnings["times_added_to_dates"] = message
                times = [None if at is None else float(round(at)) for at in times]
        else:
            pairs = zip(self.columns.dates(day), self.owners, strict=True)
            times = [
                None if on is None else float((on - s.baseline.get("entry", on)).days) for on, s in pairs
            ]
        for row, at in enumerate(times):
            if at is not None and not 0 <= at <= 1e6:
                self.columns.fault(
                    row, time or day, "This is before the patient's entry, or far too late. Correct it."
                )
        return times

    def _statuses(
        self, column: str | None, times: list[float | None], needed: list[Any] | None = None
    ) -> list[bool | None]:
        if column is None:
            return [None if at is None else True for at in times]
        mapping = self.mapping
        meaning = dict.fromkeys(map(folded, mapping.censored_codes), False) | dict.fromkeys(
            map(folded, mapping.event_codes), True
        )

        def parse(cell: Cell) -> bool:
            if mapping.layout == "adtte":
                flag = read_number(text_of(cell).replace(",", "."), ".")
                if flag < 0 or not flag.is_integer():
                    raise Unreadable("is not 0 (an event) or a positive whole number (censored). Correct it.")
                return flag == 0
            if folded(cell) not in meaning:
                raise Unreadable(
                    f"is none of: {listed(meaning)}. Add it to `event_codes` or `censored_codes`."
                )
            return meaning[folded(cell)]

        statuses = self.columns.read(column, parse)
        self._require(column, statuses, needed or [at is not None for at in times])
        return statuses

    def read_facts(self) -> None:
        mapping = self.mapping
        for day, time in ((mapping.last_contact, None), (None, mapping.follow_up)):
            for subject, at in self._present(self.times(day, time) if day or time else []):
                subject.contact = max(subject.contact, at)
        if column := mapping.state_known_until:
            for subject, at in self._present(
                self.times(column, None) if mapping.entry else self.times(None, column)
            ):
                subject.known_until = max(subject.known_until or 0.0, at)
        facts = (
            self._stays()
            if mapping.layout == "start_stop"
            else self._rows_of_a_kind()
            if mapping.kind
            else iter(())
        )
        for fact in [*facts, *self._columns_of_states()]:
            self.owners[fact.row].facts.append(fact)

    def _present(self, times: list[float | None]) -> Iterator[tuple[Subject, float]]:
        return ((self.owners[row], at) for row, at in enumerate(times) if at is not None)

    def _columns_of_states(self) -> Iterator[Fact]:
        for target, sources in self.mapping.states.items():
            for source in sources:
                column, times = source.date or source.time, self.times(source.date, source.time)
                statuses = self._statuses(source.status, times)
                self._require(column, times, statuses)
                for row, (at, happened) in enumerate(zip(times, statuses, strict=True)):
                    if at is not None and happened is not None:
                        yield Fact(target, at, happened, row, column, f"{column} of row {row}")

    def _rows_of_a_kind(self) -> Iterator[Fact]:
        mapping, columns = self.mapping, self.columns
        column, times = mapping.date or mapping.time, self.times(mapping.date, mapping.time)
        targets, codes = self._targets(mapping.kind), columns.codes(mapping.kind)
        is_adtte = mapping.layout == "adtte"
        statuses = self._statuses(
            mapping.status,
            times,
            [bool(t) and (is_adtte or at is not None) for t, at in zip(targets, times, strict=True)],
        )
        self._require(mapping.kind, targets, None if is_adtte else [at is not None for at in times])
        self._require(
            column,
            times,
            [t and (is_adtte or s is not False) for t, s in zip(targets, statuses, strict=True)],
        )
        descriptions = columns.codes("EVNTDESC" if is_adtte else None)
        for row, (target, at, happened) in enumerate(zip(targets, times, statuses, strict=True)):
            if at is not None and target == "":
                self.owners[row].contact = max(self.owners[row].contact, at)
            elif at is not None and target and happened is not None:
                yield Fact(target, at, happened, row, column, codes[row] or "", descriptions[row] or "")

    def _stays(self) -> Iterator[Fact]:
        """A stay has one row, or one for each transition that could have ended it."""
        mapping, columns = self.mapping, self.columns
        starts, stops = (
            self.times(name, None) if mapping.entry else self.times(None, name)
            for name in (mapping.start, mapping.stop)
        )
        sources, targets = self._targets(mapping.source), self._targets(mapping.to)
        statuses = self._statuses(mapping.status, stops) if mapping.status else [bool(t) for t in targets]
        for column, values in ((mapping.start, starts), (mapping.stop, stops), (mapping.source, sources)):
            self._require(column, values)
        self._require(mapping.to, targets, statuses)
        columns.stop_on_faults()
        stays: dict[str, dict[tuple[Any, ...], list[int]]] = {}
        for row, patient in enumerate(columns.ids):
            stays.setdefault(patient, {}).setdefault((starts[row], stops[row], sources[row]), []).append(row)
        for patient, waiting in stays.items():
            subject = self.subjects[patient]
            order = sorted(waiting, key=lambda stay: stay[:2])
            time, state = 0.0, subject.baseline.setdefault("initial_state", order[0][2])
            while order:
                # Stays of length zero tie in time, and are told apart by the state that they start from.
                stay = next((s for s in order[:12] if s[:2] == order[0][:2] and s[2] == state), order[0])
                order.remove(stay)
                rows = waiting[stay]
                moves = [row for row in rows if statuses[row] and targets[row] != state]
                if (stay[0], stay[2]) != (time, state) or stay[1] < time or len(moves) > 1:
                    message = (
                        f"The patient's stays must join up from time 0, each ending in at most one transition. The "
                        f"one before this ends in '{state}' at {time:g}. Correct the rows."
                    )
                    columns.fault(rows[0], mapping.start, message)
                    break
                subject.contact, time = max(subject.contact, stay[1]), stay[1]
                for row in moves:
                    state = targets[row]
                    yield Fact(state or "", time, True, row, mapping.stop)

    def moment(self, subject: Subject, at: float) -> date | float:
        entry = subject.baseline.get("entry")
        if not isinstance(entry, date):
            return at
        return entry + timedelta(min(at, (date.max - entry).days))
