"""Recognising a file by its content."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from stagewise.compute.documents import read_json
from stagewise.errors import TooLarge, within
from stagewise.intake.dataset_json import is_dataset_json, read_dataset_json
from stagewise.intake.delimited import ASSUMED, decode, read_delimited
from stagewise.intake.native import read_native
from stagewise.intake.table import Table, bad_file
from stagewise.schemas.mapping import FileMapping

_NATIVE = {
    b"PK\x03\x04": "xlsx",
    b"HEADER RECORD*******LIB": "xpt",
    bytes(12) + bytes.fromhex("c2ea8160b31411cf"): "sas7bdat",
}
_NOT_TAKEN = {
    b"\xd0\xcf\x11\xe0": "This is an old or password-protected workbook. Save it as plain xlsx or CSV.",
    b"\x1f\x8b": "This file is compressed with gzip. Unpack it first.",
    b"**COMPRESSED**": "This is a SAS CPORT file. Export it with the XPORT engine, or as sas7bdat.",
    b"%PDF": "This is a PDF. Send the data as CSV, xlsx, SAS or JSON.",
}
# What may stand beside the patients in our own JSON: it is then a saved request or conversion.
_BESIDE_PATIENTS = {"patients", "design", "cutoffs", "report", "reason"}


@contextmanager
def open_file(
    content: bytes, mapping: FileMapping, wanted: set[str], limit: int
) -> Iterator[Table | list[Any]]:
    """A table, or the patients of our own JSON. `wanted` are column names that help to find the header."""
    if len(content) > limit:
        raise TooLarge("file-too-large", f"A file has at most {limit} bytes. Remove columns, or split it.")
    for start, message in _NOT_TAKEN.items():
        if content.startswith(start):
            raise bad_file(message)
    for start, form in _NATIVE.items():
        if content.startswith(start):
            option = mapping.sheet if form == "xlsx" else mapping.encoding
            with read_native(form, content, wanted, limit, option) as table:
                yield table
            return
    text, encoding = decode(content, mapping.encoding)
    found = _read_json(text) if _looks_like_json(text) else read_delimited(text, wanted)
    if isinstance(found, Table):
        found.details["encoding"] = encoding
        if encoding == ASSUMED and not mapping.encoding:
            message = (
                "The text is not UTF-8, and was read as Windows-1252. If that is wrong, give `encoding`."
            )
            found.warnings["encoding_assumed"] = message
    yield found


def _looks_like_json(text: str) -> bool:
    start = "".join(text[:1000].split())
    return start.startswith(('{"', "[{", "{}", "[]"))


def _read_json(text: str) -> Table | list[Any]:
    first, _, rest = text.strip().replace("\r", "\n").partition("\n")
    has_lines = rest.lstrip().startswith("[") and first.rstrip().endswith("}")
    if has_lines and is_dataset_json(top := _document(first)):
        lines = [line for line in rest.split("\n") if line.strip()]
        return read_dataset_json(top, [_read_line(line, number) for number, line in enumerate(lines, 1)])
    document = _document(text)
    if is_dataset_json(document):
        return read_dataset_json(document)
    if isinstance(document, dict) and document.keys() <= _BESIDE_PATIENTS:
        document = document.get("patients")
    if not isinstance(document, list):
        raise bad_file('This JSON is neither Dataset-JSON nor of the form {"patients": [...]}.')
    return document


def _document(text: str) -> Any:
    with within("/file"):
        return read_json(text)


def _read_line(line: str, number: int) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        raise bad_file("This row is not JSON. Export the file again.", number) from None
