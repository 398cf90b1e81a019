import pytest

from tests.support.patients import DESIGN, patient
from tests.support.service import Service, faults, ok, refused

JSON = {"Content-Type": "application/json"}


@pytest.mark.parametrize(
    "content",
    [b"{", b"\xff\xfe\xfd", b"[" * 100_000, b'{"alpha": 0.05, "alpha": 0.1}', b"[]", b"", b"9" * 5000],
)
def test_a_body_that_is_no_json_object(stateless, content):
    assert list(faults(stateless.post("/v1/boundaries", content=content, headers=JSON))) == [""]


def test_nan_and_unknown_fields_are_refused(stateless):
    response = stateless.post("/v1/boundaries", content='{"alpha": NaN, "stagez": 2}', headers=JSON)
    assert set(faults(response)) == {"/alpha", "/stagez"}


@pytest.mark.parametrize("name", ['"\\ud800"', '"a\\u0000"', '" a"', "7"])
def test_text_that_cannot_be_stored_is_refused(stateless, name):
    content = f'{{"name": {name}, "design": {{"time_unit": "days"}}}}'
    assert list(faults(stateless.post("/v1/trials", content=content, headers=JSON))) == ["/name"]


def test_other_mistakes_are_problems_too(stateless):
    refused(stateless.post("/v1/boundaries", data={"alpha": 1}), 415)
    refused(stateless.post("/v1/boundaries", json={}, headers={"Content-Encoding": "gzip"}), 415)
    refused(stateless.get("/v1/nothing"), 404)
    refused(stateless.put("/v1/boundaries"), 405)
    assert list(faults(stateless.get("/v1/trials?limt=3"))) == ["/query/limt"]
    assert list(faults(stateless.get("/v1/trials?cursor=abc"))) == ["/query/cursor"]


def test_the_first_hundred_faults_are_listed_with_their_patients(stateless):
    patients = [patient(i) | {"entry": "1/2/2025"} for i in range(150)]
    problem = refused(stateless.post("/v1/analyses", json={"design": DESIGN, "patients": patients}), 422)
    assert (len(problem["errors"]), problem["error_count"]) == (100, 150)
    assert problem["errors"][7] == {
        "pointer": "/patients/7/entry",
        "patient": "7",
        "message": "Write a date as YYYY-MM-DD.",
    }


@pytest.mark.parametrize(
    ("design", "pointer"),
    [
        ({"arms": list("abcdefg")}, "/design/arms"),
        ({"model": "illness"}, "/design/model"),
        (
            {
                "model": {
                    "states": list("abcdefghijklm"),
                    "transitions": [["a", "b"]],
                    "endpoints": {"E": ["b"]},
                }
            },
            "/design/model/states",
        ),
        (
            {
                "model": {
                    "states": ["a", "b"],
                    "transitions": [["a", "b"]],
                    "endpoints": {e: ["b"] for e in "ABCDEFG"},
                }
            },
            "/design/model/endpoints",
        ),
        ({"model": {"states": ["a", "b"], "transitions": [["a", "b"]]}}, "/design/model/endpoints"),
    ],
)
def test_designs_past_the_limits(stateless, design, pointer):
    assert list(faults(stateless.post("/v1/trials", json={"name": "x", "design": DESIGN | design}))) == [
        pointer
    ]


def test_the_limits_are_settings(sqlite_url):
    with Service(sqlite_url, max_body_bytes=2000, max_patients=3, max_transitions=1) as service:
        trial = service.trial(DESIGN, [patient(1), patient(2)])

        def send(*patients):
            return service.feed.post(f"{trial}/patients", json={"patients": patients})

        assert "at most 3 patients" in faults(send(patient(3), patient(4)))["/patients"]
        assert "at most 1" in faults(send(patient(3, progressed=1, dead=2)))["/patients/0/transitions"]
        refused(send(*map(patient, range(100))), 413)
        refused(service.feed.post(f"{trial}/patients", content=iter([b" " * 1500] * 2), headers=JSON), 413)
        assert ok(send(patient(3)))["created"] == 1
