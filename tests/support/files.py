"""Sending files to /v1/conversions."""

import io
import json
import zipfile
from pathlib import Path

import openpyxl

from tests.support.service import ok, refused

FILES = Path(__file__).parents[1] / "intake/files"
DAYS = {"time_unit": "days"}
HEADER = "USUBJID,TRT01P,PARAMCD,STARTDT,ADT,CNSR,EVNTDESC"
WIDE = {
    "layout": "wide",
    "id": "id",
    "arm": "arm",
    "entry": "entry",
    "last_contact": "seen",
    "states": {"dead": "died"},
}


def adtte(*subjects, header=HEADER):
    """A subject is (id, PFS date, PFS CNSR, OS date, OS CNSR), with dates as MM-DD of 2025."""
    rows = [
        f"{name},control,{code},2025-01-01,2025-{day},{cnsr},"
        for name, *rest in subjects
        for code, day, cnsr in (("PFS", *rest[:2]), ("OS", *rest[2:]))
    ]
    return "\n".join([header, *rows]) + "\n"


def workbook(*sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()


class Converter:
    def __init__(self, client):
        self.client = client

    def post(self, content, mapping=None, design=DAYS):
        data = {"design": json.dumps(design)} | ({"mapping": json.dumps(mapping)} if mapping else {})
        content = content.encode() if isinstance(content, str) else content
        return self.client.post("/v1/conversions", data=data, files={"file": ("data", content)})

    def __call__(self, *arguments, **options):
        return ok(self.post(*arguments, **options))

    def errors(self, *arguments, **options):
        return refused(self.post(*arguments, **options), 422)["errors"]


def codes(conversion):
    return {warning["code"] for warning in conversion["report"]["warnings"]}
