"""A missing value is never taken for "no event" unasked. The patients in files/ are made up."""

import io
import json
import zipfile

import pytest

from tests.support.files import FILES, WIDE, codes, workbook, zipped

TIMED = {"layout": "wide", "id": "id", "unit": "days", "follow_up": "seen", "states": {"dead": {"time": "t"}}}


def case(folder, name):
    return (FILES / folder / name).read_bytes(), json.loads((FILES / folder / "mapping.json").read_text())


def deaths(conversion):
    return conversion["report"]["events"]["OS"]


def test_a_special_missing_date_of_death_is_refused_until_it_is_declared(convert):
    content, mapping = case("sas-special-missing-date", "input.xpt")
    errors = convert.errors(content, mapping)
    assert {error["column"] for error in errors} == {"DTHDT"} and errors[0]["patient"] == "P01"
    assert '"missing_codes": [".U"]' in errors[0]["message"]
    found = convert(content, mapping | {"missing_codes": [".U"]})
    assert deaths(found) == 7 - len(errors) and "missing_codes_read" in codes(found)
    assert convert(content, mapping | {"states": {"progressed": "PDDT"}})["report"]["patients"] == 12


@pytest.mark.parametrize("declared", [["nask"], {"PD_DATE": ["NASK"]}])
def test_redcaps_codes_are_blank_once_declared(convert, declared):
    content, mapping = case("redcap-missing-codes", "input.csv")
    assert '"missing_codes": ["NASK"]' in convert.errors(content, mapping)[0]["message"]
    assert convert(content, mapping | {"missing_codes": declared})["report"]["events"] == {"PFS": 8, "OS": 7}


def test_a_missing_code_spares_ids_and_other_columns(convert):
    content = "id,t,seen\n99,99,120\n2,50,99\n"
    assert convert(content, TIMED | {"missing_codes": [99]})["patients"][0]["id"] == "99"
    found = convert("id,t,seen\n1,99,99\n", TIMED | {"missing_codes": {"t": [99]}})
    assert deaths(found) == 0 and found["patients"][0]["follow_up"] == 99
    assert "no column 'u'" in convert.errors(content, TIMED | {"missing_codes": {"u": [99]}})[0]["message"]


@pytest.mark.parametrize(("name", "code"), [("missing.dta", ".a"), ("missing.sav", "999")])
def test_statas_and_spsss_own_missing_values_and_labels(convert, name, code):
    """Both hold t = 10, the code, blank; and arm = 1, 2, 1, labelled control and experimental."""
    content, mapping = (FILES / name).read_bytes(), TIMED | {"arm": "arm"}
    (error,) = convert.errors(content, mapping)
    assert (error["row"], error["column"]) == (2, "t") and f'["{code}"]' in error["message"]
    mapping["missing_codes"] = [code]
    found = convert(content, mapping)
    assert deaths(found) == 1 and [p["arm"] for p in found["patients"]] == [
        "control",
        "experimental",
        "control",
    ]
    by_number = convert(content, mapping | {"arms": {"1": "experimental", "2": "control"}})
    assert by_number["patients"][0]["arm"] == "experimental"


def test_na_is_a_region_beside_true_blanks(convert):
    strata = {p.get("stratum") for p in convert(*case("region-na", "input.xpt"))["patients"]}
    assert len(strata) == 3 and {"na", None} < strata


def test_na_is_a_value_where_the_mapping_lists_it(convert):
    content = "id,t,seen,region,s\n1,5,9,NA,NA\n2,5,9,EU,1\n3,NA,9,NA,0\n"
    status = {"states": {"dead": {"time": "t", "status": "s"}}, "censored_codes": ["0", "NA"]}
    found = convert(content, TIMED | status | {"keep": {"region": ["NA"]}})
    assert [p["id"] for p in found["patients"]] == ["1", "3"] and deaths(found) == 0


def test_rs_na_on_a_repeating_row_is_no_second_stratum(convert):
    mapping = TIMED | {"layout": "long", "strata": ["region"]}
    assert convert("id,t,seen,region\n1,NA,3,EU\n1,5,5,NA\n", mapping)["patients"][0]["stratum"] == "eu"


def test_a_wholly_empty_column_warns(convert):
    content = "id,arm,entry,seen,died\n1,control,2025-01-01,2025-03-01,{}\n"
    assert "empty_column" in codes(convert(content.format(""), WIDE))
    assert "empty_column" not in codes(convert(content.format("2025-03-01"), WIDE))


def test_a_formula_stored_as_zero_is_not_a_death(convert):
    error = convert.errors((FILES / "uncalculated-formula/input.xlsx").read_bytes())[0]
    assert error["column"] == "CNSR" and "uncalculated" in error["message"]


def with_cell(xml):
    """The cell takes the place of B2, in the column t."""
    with zipfile.ZipFile(io.BytesIO(workbook([["id", "t", "seen", "u"], [1, 777, 9, 4]]))) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    sheet, old = "xl/worksheets/sheet2.xml", b'<c r="B2" t="n"><v>777</v></c>'
    assert old in parts[sheet]
    return zipped(parts | {sheet: parts[sheet].replace(old, xml.encode())})


@pytest.mark.parametrize(
    "xml",
    [
        '<c t="e" r="B2"><v>#N/A</v></c>',
        "<c\n t = 'e'><v>#SPILL!</v></c >",
        '<c r="B2" t="&#101;"/>',
        '<x:c xmlns:x="http://schemas.openxmlformats.org/spreadsheetml/2006/main" t="e"><x:v>#REF!</x:v></x:c>',
        '<c r="B2">\n <f t="shared" si="0"/>\n <v> </v>\n</c>',
        '<c r="B2" t="str"><f>A2</f></c>',
    ],
)
def test_an_error_or_uncalculated_cell_is_refused_only_where_it_is_used(convert, xml):
    (error,) = convert.errors(with_cell(xml), TIMED)
    assert (error["row"], error["column"]) == (2, "t") and "formula" in error["message"]
    found = convert(with_cell(xml), TIMED | {"states": {"dead": {"time": "u"}}})
    assert found["patients"][0]["transitions"][0]["time"] == 4


def test_a_calculated_formula_is_its_value(convert):
    assert deaths(convert(with_cell('<c r="B2"><f>4+5</f><v>9</v></c>'), TIMED)) == 1


def test_an_error_saved_as_text_is_no_stratum_and_no_id(convert):
    mapping = TIMED | {"strata": ["region"]}
    assert convert.errors("id,t,seen,region\n1,5,5,#N/A\n", mapping)[0]["column"] == "region"
    assert convert.errors("id,t,seen,region\n#REF!,5,5,EU\n", mapping)[0]["column"] == "id"
