"""Conditional writes, path prefixes and CORS."""

import pytest
from pydantic import ValidationError

from stagewise.settings import Settings
from tests.support.service import Service, faults, ok, refused

DESIGN = {"time_unit": "months"}


def test_if_none_match_creates_and_never_overwrites(service):
    trial, new = service.trial(DESIGN), {"If-None-Match": "*"}
    path = f"{trial}/patients/1"
    ok(service.feed.post(f"{trial}/allocations", json={"allocations": [{"id": "1", "arm": "control"}]}))
    ok(service.feed.put(path, json={"follow_up": 1}, headers=new))
    refused(service.feed.put(path, json={"follow_up": 2}, headers=new), 412, "patient-exists")
    refused(service.feed.delete(f"{path}?reason=x", headers={"If-None-Match": '"1"'}), 412)
    assert ok(service.statistician.get(path))["follow_up"] == 1
    batch = service.feed.post(f"{trial}/patients", json={"patients": []}, headers=new)
    assert list(faults(batch)) == ["/header/If-None-Match"]


def test_a_weakened_etag_still_names_its_version(service):
    path = f"{service.trial(DESIGN)}/patients/1"
    weak = {"If-Match": "W/" + service.statistician.put(path, json={"follow_up": 1}).headers["ETag"]}
    ok(service.feed.put(path, json={"follow_up": 2}, headers=weak))
    refused(service.feed.put(path, json={"follow_up": 3}, headers=weak), 412, "stale-version")


def test_a_quoted_idempotency_key_is_the_bare_one(service):
    def create(key):
        body = {"name": "T", "design": DESIGN}
        return service.statistician.post("/v1/trials", json=body, headers={"Idempotency-Key": key})

    assert ok(create('"a\\"b"'), 201) == ok(create('a"b'), 201) != ok(create('"with a space"'), 201)
    assert list(faults(create('""'))) == ["/header/Idempotency-Key"]


def test_a_prefix_is_taken_stripped_or_whole(sqlite_url):
    with Service(sqlite_url, root_path="/a/b/") as service:
        for start in "", "/a/b":
            assert ok(service.sponsor.get(f"{start}/v1/trials/"))["items"] == []
            assert service.sponsor.get(f"{start}/", follow_redirects=False).headers["location"] == "/a/b/docs"
        assert ok(service.sponsor.get("/openapi.json"))["servers"] == [{"url": "/a/b"}]


@pytest.mark.parametrize("prefix", ["//elsewhere.example", "/\\x", '/"><script>', "/a/../b", "/v1"])
def test_a_forwarded_prefix_that_is_no_plain_path_is_not_used(stateless, prefix):
    answer = stateless.get("/", headers={"X-Forwarded-Prefix": prefix}, follow_redirects=False)
    assert answer.headers["location"] == "/docs"
    with pytest.raises(ValidationError):
        Settings(root_path=prefix)


def test_a_forwarded_prefix_lasts_for_one_request(stateless):
    assert ok(stateless.get("/openapi.json", headers={"X-Forwarded-Prefix": "/x"}))["servers"] == [
        {"url": "/x"}
    ]
    assert "servers" not in ok(stateless.get("/openapi.json"))


def test_cors_admits_only_the_listed_origins(sqlite_url, stateless):
    allow, origin = "access-control-allow-origin", {"Origin": "https://edc.example"}
    asks = {
        "Access-Control-Request-Method": "PUT",
        "Access-Control-Request-Headers": "authorization,if-match",
    }
    assert allow not in stateless.get("/healthz", headers=origin).headers
    with Service(sqlite_url, cors_origins="https://a.example, https://EDC.example") as service:
        client = service.client()
        assert client.options("/v1/trials", headers=origin | asks).headers[allow] == origin["Origin"]
        refusal = client.get("/v1/trials", headers=origin)
        assert (refusal.status_code, refusal.headers[allow]) == (401, origin["Origin"])
        assert "ETag" in refusal.headers["access-control-expose-headers"]
        assert allow not in client.get("/healthz", headers={"Origin": "https://b.example"}).headers
    with pytest.raises(ValidationError):
        Settings(cors_origins="https://edc.example/app")
