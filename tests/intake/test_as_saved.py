import io
import json
import zipfile
from datetime import date

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.files import WIDE, Converter, adtte, workbook
from tests.support.service import Service, refused
from tests.support.shared import ROOT

CLEAN = adtte(("Zoë-1", "03-14", 0, "06-21", 0), ("2", "03-25", 1, "03-25", 1))
TIMED = {"layout": "wide", "id": "id", "unit": "days", "states": {"dead": {"time": "t"}}}


def cells(text):
    typed = {"0": 0, "1": 1, "2": 2}
    return [
        [date.fromisoformat(c) if c[:4] == "2025" else typed.get(c, c) for c in line.split(",")]
        for line in text.split()
    ]


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "semicolons": "sep=;\n" + CLEAN.replace(",", ";"),
    "case and spaces": CLEAN.replace("USUBJID", " usubjid ")
    .replace("control", " CONTROL")
    .replace("PFS", '"pfs" '),
    "a title and blank rows": "Study 1, cut of today\n,,,\n\n" + CLEAN.replace("\n", "\n\n"),
    "missing values": CLEAN.replace("0,\n", "0,NA\n").replace("1,\n", "1,.\n"),
    "flags as decimals": CLEAN.replace(",0,", ",0.0,"),
    "a workbook": workbook([["Study 1"], [], *cells(CLEAN)]),
}


@pytest.mark.parametrize("name", SAVED)
def test_each_way_of_saving_gives_the_clean_files_patients(convert, name):
    assert convert(SAVED[name])["patients"] == convert(CLEAN)["patients"]


def test_our_own_json_comes_back_as_it_was(convert):
    patients = convert(CLEAN)["patients"]
    assert convert(json.dumps({"patients": patients}))["patients"] == patients
    assert convert.errors(json.dumps([patients[0] | {"arm": "x"}]))[0]["pointer"] == "/file/patients/0/arm"


def entries(convert, *days, **mapping):
    text = "id,arm,entry,seen,died\n" + "".join(f'{i},control,"{day}",,\n' for i, day in enumerate(days))
    return convert.post(text, WIDE | mapping)


@pytest.mark.parametrize(
    "day",
    [
        "2025-03-04",
        "04MAR2025",
        "4 Mar 2025",
        "04.03.2025",
        "2025-03-04T23:10:00+01:00",
        "45720",
        "45720.75",
        "March 4, 2025",
        "2025/3/4",
        "20250304",
        "04-Mar-25",
        "04MAR2025:09:30:00",
        "2025 Mar 04",
    ],
)
def test_the_spellings_of_a_date(convert, day):
    assert entries(convert, day).json()["patients"][0]["entry"] == "2025-03-04"


@pytest.mark.parametrize(
    "day", ["UNK-MAR-2025", "MAR2025", "Mar 2025", "2025", "2025-02-30", "23804", "04/03/25", "UN/03/2025"]
)
def test_what_is_no_whole_date_is_refused_with_its_row(convert, day):
    (error,) = refused(entries(convert, day), 422)["errors"]
    assert (error["row"], error["column"]) == (2, "entry")


def test_the_order_of_dates_comes_from_the_column_or_is_asked(convert):
    assert entries(convert, "03/04/2025", "25/04/2025").json()["patients"][0]["entry"] == "2025-04-03"
    assert entries(convert, "03/04/2025", "04/25/2025").json()["patients"][0]["entry"] == "2025-03-04"
    assert entries(convert, "03/04/2025", date_order="mdy").json()["patients"][0]["entry"] == "2025-03-04"
    assert "date_order" in refused(entries(convert, "03/04/2025", "01/02/2025"), 422)["detail"]
    assert "one order" in refused(entries(convert, "25/04/2025", "04/25/2025"), 422)["detail"]


@pytest.mark.parametrize(
    ("values", "mark", "first"),
    [
        (["1,5"], None, 1.5),
        (["1,234", "2,5"], None, 1.234),
        (["1.234", "2,5"], None, 1234),
        (["1,234.5"], None, 1234.5),
        (["1,234"], ",", 1.234),
        (["1,234"], None, None),
        (["1.234"], None, None),
        (["1.5", "2,5"], None, None),
        (["1_0"], None, None),
    ],
)
def test_the_decimal_mark_comes_from_the_column_or_is_asked(convert, values, mark, first):
    response = convert.post(
        "id;t\n" + "".join(f"{i};{v}\n" for i, v in enumerate(values)), TIMED | {"decimal": mark}
    )
    assert (response.json()["patients"][0]["follow_up"] if response.is_success else None) == first


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("id,t\n1,2,5\n", "3 cells"),
        ('id,t\n"1,2\n3,4\n', "quotation marks"),
        ("id,x,t\n1,a,2\n2,a", "cut off"),
        ("id,t,T\n1,2,3\n", "Two columns"),
        ("id,t\n1.01E+11,2\n", "rounded"),
        ("id,t\n", "no patients"),
        ("id,t\n1,2\nSource: the EDC\n", "nothing but an id"),
        (workbook([["id", "t"], [1, "=A2"]]), "uncalculated"),
        (b"\n\n", "empty"),
        (workbook([["id", "t"], [1, "#N/A"]]), "formula error"),
        (workbook([["id", "t"]], [["id", "t"]]), "`sheet`"),
    ],
    ids=range(11),
)
def test_what_could_be_misread_is_refused(convert, content, cause):
    assert cause in convert.errors(content, TIMED)[0]["message"]


def test_a_file_past_the_limits_is_refused_even_if_small_until_unpacked(sqlite_url):
    bomb = io.BytesIO()
    with zipfile.ZipFile(bomb, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", bytes(5_000_000))
    far_corner = openpyxl.Workbook()
    far_corner.active["A1"] = far_corner.active["XFD1048576"] = 1
    far_corner.save(sparse := io.BytesIO())
    with Service(sqlite_url, max_body_bytes=100_000, max_patients=1) as service:
        convert = Converter(service.sponsor)
        refused(convert.post(bomb.getvalue()), 413, "file-too-large")
        refused(convert.post(b"x" * 100_001), 413)
        assert "too large" in convert.errors(sparse.getvalue())[0]["message"]
        assert "at most 1 patients" in convert.errors(CLEAN)[0]["message"]


_JSON = json.dumps(
    {
        "columns": [{"name": n} for n in CLEAN.split()[0].split(",")],
        "rows": [r.split(",") for r in CLEAN.split()[1:]],
    }
)
_SAMPLES = [
    (CLEAN.encode(), None),
    (_JSON.encode(), None),
    (b"".join((ROOT / "examples/patients-interim.json").read_bytes().splitlines()[:2])[:-1] + b"]}", None),
    (b"id,t\n1,2.5\n2,\n", TIMED),
    (b"id,arm,entry,seen,died\n1,control,14/03/2025,4 Apr 2025,45800\n", WIDE),
    (
        b"id,a,b,s,t\n1,stable,progressed,0,4\n1,progressed,dead,4,9\n",
        {
            "layout": "start_stop",
            "id": "id",
            "from": "a",
            "to": "b",
            "start": "s",
            "stop": "t",
            "unit": "days",
        },
    ),
]
_JUNK = st.binary(max_size=3) | st.sampled_from(
    [b",", b"\n", b'"', b"-", b"9999", b"1e999", b"NA", b"null", b"[]", b"OS", b"dead", b"\\ud800", b""]
)


@settings(max_examples=400)
@given(
    st.sampled_from(_SAMPLES),
    st.lists(st.tuples(st.integers(0, 600), st.integers(0, 10), _JUNK), min_size=1, max_size=4),
)
def test_a_mangled_file_gives_a_result_or_a_refusal(stateless, sample, edits):
    content, mapping = sample
    for position, length, junk in edits:
        position %= len(content) + 1
        content = content[:position] + junk + content[position + length :]
    assert Converter(stateless).post(content, mapping).status_code in (200, 422)
