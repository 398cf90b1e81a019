import pytest

from tests.support.files import DAYS, HEADER, adtte, codes

PROGRESSED = ("a", "03-01", 0, "06-01", 0)


def moves(patient):
    return [(t["to"], t.get("date", t.get("time"))) for t in patient["transitions"]]


def test_the_path_is_rebuilt_from_the_endpoints(convert):
    found = convert(adtte(PROGRESSED, ("007", "03-01", 0, "03-01", 0), ("7", "03-01", 2, "03-01", 1)))
    assert [(p["id"], moves(p)) for p in found["patients"]] == [
        ("a", [("progressed", "2025-03-01"), ("dead", "2025-06-01")]),
        ("007", [("dead", "2025-03-01")]),
        ("7", []),
    ]
    assert (found["report"]["events"], codes(found)) == ({"PFS": 2, "OS": 2}, set())


def test_every_bad_cnsr_is_listed_with_row_column_and_subject(convert):
    errors = convert.errors(
        adtte(*((name, "03-01", cnsr, "06-01", 1) for name, cnsr in zip("abc", (-1, 0.5, ""), strict=True)))
    )
    assert [(e["row"], e["column"], e["patient"]) for e in errors] == [
        (2, "CNSR", "a"),
        (4, "CNSR", "b"),
        (6, "CNSR", "c"),
    ]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (
            ["PFS,2025-01-01,2025-03-01,0,", "PFS,2025-01-01,2025-03-01,0,", "OS,2025-01-01,2025-04-01,1,"],
            "two PFS rows",
        ),
        (["PFS,2025-01-01,2025-03-01,0,"], "no OS row"),
        (["PFS,2025-01-01,2025-05-01,0,", "OS,2025-01-01,2025-04-01,0,"], "PFS event is after the OS event"),
        (["PFS,2025-01-01,2025-03-01,0,Death", "OS,2025-01-01,2025-04-01,1,"], "described as a death"),
        (["PFS,2025-01-01,2025-03-01,0,DIED", "OS,2025-01-01,2025-04-01,0,"], "described as a death"),
        (["PFS,2025-01-01,2024-03-01,0,", "OS,2025-01-01,2025-04-01,0,"], "before the patient's entry"),
        (["PFS,2025-01-01,2025-03-01,0,", "OS,2025-01-02,2025-04-01,0,"], "differs"),
        (["PFS,2025-01-01,UNK-MAR-2025,0,", "OS,2025-01-01,2025-04-01,0,"], "ever imputed"),
        (["PFS,2025-01-01,2025-03,0,", "OS,2025-01-01,2025-04-01,0,"], "ever imputed"),
        (["PFS,2025-01-01,,1,", "OS,2025-01-01,2025-04-01,0,"], "missing"),
    ],
)
def test_rows_that_contradict_each_other_name_the_subject(convert, rows, message):
    (error,) = convert.errors(adtte(PROGRESSED) + "".join(f"bad,control,{row}\n" for row in rows))
    assert (error["patient"], error["row"] > 3) == ("bad", True)
    assert message in error["message"]


@pytest.mark.parametrize(("rule", "deaths"), [("censor", 0), ("carry_forward", 1)])
def test_a_death_long_after_the_last_scan(convert, rule, deaths):
    found = convert(adtte(("a", "03-01", 1, "09-17", 0)), None, DAYS | {"test": {"unknown_state": rule}})
    assert (found["patients"][0]["state_known_until"], found["report"]["events"]["OS"]) == (
        "2025-03-01",
        deaths,
    )
    assert found["report"]["unknown_state"] == {"patients": 1, "later_events": 1, "deaths": 1}


def test_pfs_censored_after_os(convert):
    found = convert(adtte(("alive", "05-01", 1, "04-01", 1), ("dead", "05-01", 1, "04-01", 0)))
    assert [p["last_contact"] for p in found["patients"]] == ["2025-05-01", "2025-04-01"]
    assert codes(found) == {"assessed_after_last_contact", "censored_after_death"}


def test_progression_on_the_day_of_death_is_counted(convert):
    text = adtte(("a", "03-01", 0, "03-01", 0)).replace("0,\n", "0,Disease progression\n", 1)
    report = convert(text)["report"]
    assert (report["same_day_events"], report["events"]) == (1, {"PFS": 1, "OS": 1})


def test_aval_is_used_only_without_dates_and_only_with_a_unit(convert):
    dated = adtte(PROGRESSED, header=HEADER.replace("EVNTDESC", "AVAL")).replace(",\n", ",1.94\n")
    assert convert(dated)["patients"] == convert(adtte(PROGRESSED))["patients"]
    bare = "USUBJID,ARM,PARAMCD,AVAL,CNSR{}\na,control,PFS,2,0{}\na,control,OS,4,1{}\n"
    assert convert.errors(bare.format("", "", ""))[0]["pointer"] == "/mapping/unit"
    for found in (
        convert(bare.format("", "", ""), {"unit": "months"}),
        convert(bare.format(",AVALU", ",MONTHS", ",Month")),
    ):
        assert (moves(found["patients"][0]), found["patients"][0]["follow_up"]) == (
            [("progressed", 60.875)],
            121.75,
        )


def test_screen_failures_and_other_parameters_are_left_out_and_counted(convert):
    report = convert(
        adtte(PROGRESSED) + "x,Screen Failure,PFS,,,,\n\na,control,DOR,2025-02-01,2025-03-01,0,\n"
    )["report"]
    assert report["rows_left_out"] == {"blank": 1, "screen failure": 1, "other parameter: DOR": 1}
    assert (report["rows_read"], report["rows_used"], report["patients"]) == (5, 2, 1)


def test_an_arm_that_the_design_lacks(convert):
    text = adtte(PROGRESSED) + adtte(("b", *PROGRESSED[1:]), header="").replace("control", "High dose")
    assert "The file has: control, High dose" in convert.errors(text)[0]["message"]
    assert (
        convert(text, {"arms": {"high dose": None}})["report"]["rows_left_out"]["arm left out by the mapping"]
        == 2
    )


def test_endpoints_cannot_show_a_loop(convert):
    states = {"states": ["a", "b", "c"], "transitions": [["a", "b"], ["b", "a"], ["b", "c"]]}
    design = DAYS | {"model": states | {"endpoints": {"PFS": ["b", "c"], "OS": ["c"]}}}
    assert (
        "cannot show the transition b -> a" in convert.errors(adtte(PROGRESSED), None, design)[0]["message"]
    )


def test_an_unknown_layout_lists_its_columns_and_a_mapping_to_start_from(convert):
    (error,) = convert.errors("patient,group,died\n1,a,2025-01-01\n")
    assert "patient, group, died" in error["message"]
    assert '{"layout": "wide"' in error["message"]


def test_what_looks_like_a_mistake_in_the_export_warns(convert):
    inverted = adtte(("a", "03-01", 1, "03-01", 1)).replace("1,\n", "1,Death\n")
    assert codes(convert(inverted)) == {"description_disagrees"}
    assert codes(convert(inverted.replace("EVNTDESC", "ITTFL").replace("Death", "N"))) == {"population_flag"}
    assert codes(convert(adtte(PROGRESSED) + "b,control,OVS,2025-01-01,2025-03-01,0,\n")) == {
        "no_endpoint_rows"
    }
