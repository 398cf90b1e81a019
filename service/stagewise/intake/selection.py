"""Which rows count, and whose arm is whose."""

import re

from stagewise.compute.patients import unknown_arm
from stagewise.errors import Fault, InvalidInput, escape, invalid
from stagewise.intake import guesses
from stagewise.intake.columns import Columns, listed
from stagewise.intake.table import folded, text_of
from stagewise.intake.values import is_missing
from stagewise.stats import LogRank

# Columns by which Rave and Castor mark a record as withdrawn, and the values that do.
WITHDRAWN = {"RecordActive": {"0", "false"}, "archived": {"1", "true"}}
# Columns that may show a screen failure when the planned arm is blank.
SCREENING = ["ARM", "ARMCD", "ARMNRS"]
POPULATIONS = ["ITTFL", "RANDFL"]
_NOT_RANDOMISED = re.compile(r"screen(ing)? ?fail\w*|scrnfail|not assigned|notassgn|not randomi[sz]ed")
_ROUNDED_ID = re.compile(r"\d[.,]\d+e\+\d+", re.IGNORECASE)


def select_rows(columns: Columns, test: LogRank) -> dict[str, str]:
    """Leave out the rows that do not count, and return the design's arm for each of the file's codes."""
    mapping = columns.mapping
    for name, values in WITHDRAWN.items():
        columns.keep([f"withdrawn by {name}" if code in values else None for code in columns.codes(name)])
    for name, wanted in mapping.keep.items():
        _keep_values(columns, name, {*map(folded, wanted)})
    arms = _arms_by_code(columns, test)
    _leave_out_by_arm(columns, arms)
    _notice_flags(columns)
    _check_arms(columns, arms, test)
    _check_ids(columns)
    return {code: arm for code, arm in arms.items() if arm}


def _arms_by_code(columns: Columns, test: LogRank) -> dict[str, str | None]:
    arms: dict[str, str | None] = {folded(arm): arm for arm in test.arms}
    if len(arms) < len(test.arms):
        raise invalid("/design/arms", "Two arms differ only in letter case, which a file cannot tell apart.")
    for code, arm in columns.mapping.arms.items():
        if arm is not None and arm not in test.arms:
            raise invalid(f"/mapping/arms/{escape(code)}", unknown_arm(arm, test))
        arms[folded(code)] = arm
    return arms


def _leave_out_by_arm(columns: Columns, arms: dict[str, str | None]) -> None:
    """A patient goes as a whole: an EDC gives the arm on one row only."""
    mapping = columns.mapping
    gone: dict[str, str] = {}
    given = [
        folded(cell) if folded(cell) in arms or not is_missing(cell) else None
        for cell in columns.raw(mapping.arm)
    ]
    screening = [columns.codes(name) for name in SCREENING if mapping.layout == "adtte" and columns.has(name)]
    for patient, code, *others in zip(columns.ids, given, *screening, strict=True):
        if code in arms:
            if arms[code] is None:
                gone[patient] = "arm left out by the mapping"
        elif any(_NOT_RANDOMISED.fullmatch(text or "") for text in ([code] if code else others)):
            gone[patient] = "screen failure"
    kept = {patient for patient, code in zip(columns.ids, given, strict=True) if arms.get(code or "")}
    for row, patient in enumerate(columns.ids):
        if patient in gone and patient in kept:
            columns.fault(row, mapping.arm, "The patient's rows have different arms. Make them agree.")
    columns.keep([gone.get(patient) for patient in columns.ids])


def _notice_flags(columns: Columns) -> None:
    for flag in POPULATIONS:
        if "n" in columns.codes(flag):
            message = f'Rows with {flag} = N were used. To leave them out, map "keep": {{"{flag}": ["Y"]}}.'
            columns.table.warnings["population_flag"] = message


def _keep_values(columns: Columns, name: str, wanted: set[str]) -> None:
    """A blank takes the patient's own value, since repeating rows leave baseline fields out."""
    codes = columns.codes(name)
    own = {patient: code for patient, code in zip(columns.ids, codes, strict=True) if code}
    if columns.mapping.layout == "long":
        codes = [code or own.get(patient) for patient, code in zip(columns.ids, codes, strict=True)]
    columns.keep([None if code in wanted else f"not kept by {name}" for code in codes])


def _check_arms(columns: Columns, arms: dict[str, str | None], test: LogRank) -> None:
    cells = columns.raw(columns.mapping.arm)
    found = {folded(cell): text_of(cell) for cell in dict.fromkeys(cells) if not is_missing(cell)}
    if unknown := [code for code in found if code not in arms]:
        message = (
            f"The design has no arm {listed(repr(found[code]) for code in unknown)}. The file has: "
            f"{listed(found.values())}; the design has: {', '.join(test.arms)}. In the mapping's `arms`, give each "
            "its arm, or null to leave it out."
        )
        row = next(i for i, cell in enumerate(cells) if folded(cell) == unknown[0])
        column = columns.names[folded(columns.mapping.arm)]
        fault = Fault(message, None, columns.ids[row][:200], columns.numbers[row], column)
        taken = [arms.get(code) for code in found]
        raise InvalidInput(
            [*columns.faults, guesses.with_arms(fault, [found[c] for c in unknown], taken, test.arms)]
        )


def _check_ids(columns: Columns) -> None:
    others = [cells for name, cells in columns.cells.items() if name != folded(columns.mapping.id)]
    for row, patient in enumerate(columns.ids):
        if columns.mapping.layout == "wide" and all(is_missing(cells[row]) for cells in others):
            columns.fault(
                row, columns.mapping.id, "The row has nothing but an id. If it is a note, remove it."
            )
        elif patient in ("", ".", "NA"):
            columns.fault(
                row, columns.mapping.id, "The patient's id is missing. Fill it in, or remove the row."
            )
        elif _ROUNDED_ID.fullmatch(patient):
            columns.fault(
                row, columns.mapping.id, "A spreadsheet has rounded this id. Export the column as text."
            )
