"""Sending files to /v1/conversions."""

import json

from tests.support.service import ok, refused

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
