import pytest

from stagewise.errors import InvalidInput
from stagewise.stats import PRESETS, build_model, check_endpoints, order_path

COMPETING = (["well", "a", "b"], [("well", "a"), ("well", "b")])


@pytest.mark.parametrize("hits", ["first", "all"])
def test_the_presets_can_be_told_apart(hits):
    assert [check_endpoints(model, hits) for model in PRESETS.values()] == [None] * 4


def test_dependent_endpoints_are_refused_under_all_hits_only():
    model = build_model(*COMPETING, {"A": ["a"], "B": ["b"], "either": ["a", "b"]})
    check_endpoints(model, "first")
    with pytest.raises(InvalidInput, match="'A', 'B', 'either' are linearly dependent"):
        check_endpoints(model, "all")


@pytest.mark.parametrize("hits", ["first", "all"])
def test_equal_and_unreachable_endpoints_are_named(hits):
    with pytest.raises(InvalidInput, match="'A' and 'B' are equal"):
        check_endpoints(build_model(*COMPETING, {"A": ["a"], "B": ["a"]}), hits)
    with pytest.raises(InvalidInput, match="'B' is unreachable"):
        check_endpoints(build_model(COMPETING[0], [("well", "a")], {"A": ["a"], "B": ["b"]}), hits)


def test_a_malformed_model_lists_each_fault():
    with pytest.raises(InvalidInput) as caught:
        build_model(["a", "b", "a"], [("a", "a"), ("a", "c"), ("a", "b"), ("a", "b")], {"x/y": ["d"]})
    pointers = ["/states/2", "/transitions/0", "/transitions/1/1", "/transitions/3", "/endpoints/x~1y/0"]
    assert [fault.pointer for fault in caught.value.faults] == pointers


def test_simultaneous_transitions_take_the_only_order_or_that_of_the_states():
    stable, toxicity, progressed, dead = range(4)
    model = PRESETS["efficacy_toxicity"]
    path = order_path(model, stable, [(1, dead), (1, toxicity)])
    assert (path.targets, path.ambiguous) == ((toxicity, dead), False)
    path = order_path(model, stable, [(1, progressed), (1, toxicity)])
    assert (path.targets, path.ambiguous) == ((toxicity, progressed), True)
    # A later progression shows that the patient was left in `toxicity`.
    path = order_path(model, stable, [(1, progressed), (1, toxicity), (2, progressed)])
    assert (path.targets, path.ambiguous) == ((progressed, toxicity, progressed), False)
