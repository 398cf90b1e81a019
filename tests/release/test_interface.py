from tests.release.frozen import frozen
from tests.release.interface import Interface
from tests.support.service import ok


def test_nothing_that_the_release_offered_is_gone_and_nothing_more_is_required(stateless):
    release = frozen("interface.json")
    today = Interface(ok(stateless.get("/openapi.json")), release["names"])
    assert sorted(set(release["offers"]) - today.offers) == []
    newly_required = [
        (place, name)
        for place, required in release["demands"].items()
        for name in today.demands.get(place, [])
        if name not in required
    ]
    assert newly_required == []
