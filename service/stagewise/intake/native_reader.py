"""The program that `native` starts: it writes a file's rows as lines of JSON, and prints how that went.

It imports nothing of Stagewise, so that it starts quickly under a tight memory limit.
"""

import datetime
import json
import math
import re
import sys
import zipfile
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

_MEMORY_PER_BYTE, _LEAST_MEMORY = 24, 1 << 30
# A formula's error, or a formula that was never calculated (an empty text result is marked t="str").
_ERROR_CELL = re.compile(
    rb'<c r="([A-Z]+\d+)"(?:[^<>]* t="e"|(?![^<>]* t="str")[^<>]*><f[^<>]*(?:/>|>[^<>]*</f>)(?:<v ?/>|<v></v>)?</c>)'
)
_CARD = 80

Rows = tuple[Iterable[Sequence[Any]], dict[str, str]]


class Refused(Exception):
    pass


class Oversized(Exception):
    pass


def workbook(path: Path, limit: int, sheet: str) -> Rows:
    from python_calamine import CalamineWorkbook

    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > limit:
            raise Oversized
        if "xl/workbook.xml" not in archive.namelist():
            raise Refused("This is a zip archive, not an xlsx workbook. Unpack it and send the file inside.")
        for member in archive.infolist():
            # Reading stops at the declared size, and fails if that was false.
            with archive.open(member) as part:
                error = _ERROR_CELL.search(part.read(member.file_size + 1))
            if error:  # The reader would give a blank, which could pass for "no event".
                raise Refused(
                    f"Cell {error[1].decode()} holds a formula error or an uncalculated formula. Correct it."
                )
    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    names = [name for name in book.sheet_names if not sheet or name.strip().casefold() == sheet.casefold()]
    filled = [name for name in names if book.get_sheet_by_name(name).height] if len(names) > 1 else names
    if len(filled) != 1:
        raise Refused(
            f"Name one sheet in the mapping's `sheet`. The workbook has: {', '.join(book.sheet_names)}."
        )
    return book.get_sheet_by_name(filled[0]).to_python(skip_empty_area=False), {"sheet": filled[0]}


def sas(form: str, path: Path, limit: int, encoding: str) -> Rows:
    import pyreadstat

    read: Any = pyreadstat.read_xport if form == "xpt" else pyreadstat.read_sas7bdat
    _, declared = read(path, metadataonly=True, output_format="dict", encoding=encoding or "windows-1252")
    if (declared.number_rows or 0) * declared.number_columns > limit:
        raise Oversized
    if form == "xpt":
        _check_transport(path.read_bytes(), sum(declared.variable_storage_width.values()))
    try:
        columns, found = read(path, output_format="dict", encoding=encoding or None)
    except (UnicodeDecodeError, pyreadstat.ReadstatError):
        if encoding or form != "xpt":
            raise
        encoding = "windows-1252"  # A transport file does not say.
        columns, found = read(path, output_format="dict", encoding=encoding)
    if form == "sas7bdat" and any(len(values) != declared.number_rows for values in columns.values()):
        raise Refused("The file has fewer rows than it declares, so it was cut off. Export it again.")
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    return rows, {"encoding": (encoding or found.file_encoding or "utf-8").lower()}


def _check_transport(content: bytes, row_size: int) -> None:
    """The format has no count of rows, so a file that was cut off shows only by how it ends."""
    if content.count(b"HEADER RECORD*******MEMB") > 1:
        raise Refused("The transport file holds several datasets. Export the one alone.")
    data = content.index(b"HEADER RECORD*******OBS") + _CARD
    rest = (len(content) - data) % row_size
    if len(content) % _CARD or content[len(content) - rest :].strip(b" "):
        raise Refused("The transport file ends within a row, so it was cut off or changed. Export it again.")


def _cell(value: Any) -> str | float | None:
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value) if math.isfinite(value) else None
    return None if value is None else str(value)


def main(form: str, source: str, target: str, size: str, option: str) -> dict[str, Any]:
    limit = int(size)
    with suppress(ImportError, ValueError, OSError):  # Not every system can limit memory.
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (max(limit * _MEMORY_PER_BYTE, _LEAST_MEMORY),) * 2)
    try:
        rows, details = (
            workbook(Path(source), limit, option)
            if form == "xlsx"
            else sas(form, Path(source), limit, option)
        )
        written = 0
        with Path(target).open("w", encoding="utf-8") as lines:
            for row in rows:
                written += lines.write(json.dumps([*map(_cell, row)], separators=(",", ":")) + "\n")
                if (
                    written > 2 * limit
                ):  # JSON's quotes and commas may double a file that is within the limit.
                    raise Oversized
    except Refused as refusal:
        return {"refusal": str(refusal)}
    except (Oversized, MemoryError):
        return {"too_large": True}
    return {"details": details}


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
