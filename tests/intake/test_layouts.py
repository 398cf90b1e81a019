import json
import re

import pytest

from tests.support.files import WIDE
from tests.support.shared import ROOT

TIMES = {"layout": "wide", "id": "id", "unit": "days"}
STAYS = {
    "layout": "start_stop",
    "id": "id",
    "from": "from",
    "to": "to",
    "start": "start",
    "stop": "stop",
    "unit": "days",
}


def test_the_examples_in_the_manual_give_the_same_patients(convert):
    text = (ROOT / "docs/data.md").read_text()
    examples = re.findall(r"```csv\n(.*?)```\n(?:\n```json\n(.*?)```)?", text, re.DOTALL)
    found = [convert(table, mapping and json.loads(mapping))["patients"] for table, mapping in examples]
    assert len(found) == 4
    assert [t["to"] for t in found[0][0]["transitions"]] == ["progressed", "dead"]
    assert [[{k: v for k, v in p.items() if k != "initial_state"} for p in own] for own in found] == [
        found[0]
    ] * 4


def test_the_earliest_of_several_columns_counts(convert):
    mapping = TIMES | {"states": {"progressed": [{"time": "a"}, {"time": "b"}]}}
    assert convert("id,a,b\n1,9,4\n", mapping)["patients"][0]["transitions"] == [
        {"to": "progressed", "time": 4}
    ]


def test_a_time_and_status_for_each_endpoint(convert):
    states = {"PFS": {"time": "pfs", "status": "p"}, "OS": {"time": "os", "status": "o"}}
    first, second = convert("id,pfs,p,os,o\n1,3,Yes,8,no\n2,3,0,8,1\n", TIMES | {"states": states})[
        "patients"
    ]
    assert (first["transitions"], first["follow_up"]) == ([{"to": "progressed", "time": 3}], 8)
    assert (second["transitions"], second["state_known_until"]) == ([{"to": "dead", "time": 8}], 3)
    errors = convert.errors("id,pfs,p,os,o\n1,3,2,8,0\n2,,1,8,\n", TIMES | {"states": states})
    assert [(e["row"], e["column"]) for e in errors] == [(2, "p"), (3, "pfs"), (3, "o")]


def test_the_last_scan_does_not_matter_after_progression(convert):
    mapping = TIMES | {
        "state_known_until": "scan",
        "states": {"progressed": {"time": "p"}, "dead": {"time": "d"}},
    }
    progressed, unknown = convert("id,scan,p,d\n1,3,3,9\n2,3,,9\n", mapping)["patients"]
    assert (progressed.get("state_known_until"), unknown["state_known_until"]) == (None, 3)


def test_faults_in_a_history_point_to_their_cell(convert):
    mapping = TIMES | {"states": {"progressed": {"time": "p"}, "dead": {"time": "d"}}}
    errors = convert.errors("id,p,d\n1,9,4\n2,1,2\n2,1,2\n", mapping)
    assert [(e["row"], e["column"], e["patient"]) for e in errors] == [(2, "p", "1"), (4, "id", "2")]
    long = {"layout": "long", "id": "id", "kind": "what", "time": "t", "unit": "days"}
    assert "final" in convert.errors("id,what,t\n1,dead,4\n1,dead,5\n", long)[0]["message"]


@pytest.mark.parametrize("second", ["progressed,dead,5,9", "stable,dead,4,9"])
def test_stays_must_join_up(convert, second):
    (error,) = convert.errors(f"id,from,to,start,stop\n1,stable,progressed,0,4\n1,{second}\n", STAYS)
    assert (error["row"], "join up" in error["message"]) == (3, True)


@pytest.mark.parametrize(
    ("change", "pointer"),
    [
        ({"states": {"cured": "died"}}, "/mapping/states/cured"),
        ({"start": "entry"}, "/mapping/start"),
        ({"entry": None}, "/mapping/entry"),
        ({"arms": {"0": "placebo"}}, "/mapping/arms/0"),
        ({"last_contact": "visit"}, "/file"),
        ({"encoding": "klingon"}, "/mapping/encoding"),
        ({"stata": []}, "/mapping/stata"),
    ],
)
def test_a_wrong_mapping_is_refused_by_name(convert, change, pointer):
    assert convert.errors("id,arm,entry,seen,died\n", WIDE | change)[0]["pointer"] == pointer
