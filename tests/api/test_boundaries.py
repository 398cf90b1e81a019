import pytest

from tests.support.service import faults, ok
from tests.support.shared import reference

SPENDING = {"alpha": 0.025, "boundary": {"family": "spending_obrien_fleming"}}


def test_the_reference_designs_match_rpact(stateless):
    cases = reference("boundaries")
    assert len(cases) == 54
    for case in cases:
        found = ok(stateless.post("/v1/boundaries", json=case["design"]))
        for field in ("critical_values", "cumulative_alpha"):
            assert found[field] == pytest.approx(case[field], abs=1e-5), case["source"]


def test_extreme_designs(stateless):
    # rpact 3.3.4 gives infinity and 2.021075 for two of these.
    def bounds(**design):
        return ok(stateless.post("/v1/boundaries", json=SPENDING | design))["critical_values"]

    assert bounds(information_rates=[0.05, 0.5, 1])[0] == pytest.approx(9.955146, abs=1e-6)
    assert bounds(information_rates=[0.5, 0.999, 1]) == pytest.approx(
        [2.962588, 1.969858, 2.012079], abs=1e-6
    )
    custom = {"family": "spending_custom", "cumulative_alpha": [0, 0.025]}
    assert bounds(boundary=custom) == [None, pytest.approx(1.959964, abs=1e-6)]


@pytest.mark.parametrize(
    ("design", "pointer"),
    [
        ({"stages": 11}, "/stages"),
        ({"stages": 3, "information_rates": [0.5, 1]}, "/stages"),
        ({"information_rates": [0.5, 0.9]}, "/information_rates/1"),
        ({"information_rates": [0.5, 0.4, 1]}, "/information_rates"),
        ({"alpha": "0.05"}, "/alpha"),
        ({"boundary": {"family": "pocock", "delta": 0.2}}, "/boundary/delta"),
        ({"boundary": {"family": "spending_kim_demets"}}, "/boundary/rho"),
        (
            {"boundary": {"family": "spending_custom", "cumulative_alpha": [0.01, 0.04]}},
            "/boundary/cumulative_alpha",
        ),
        ({"alpha": 0.001, "boundary": {"family": "haybittle_peto"}}, "/boundary/family"),
        ({"combination": "fisher"}, "/boundary/family"),
        ({"futility": {"p_values": [0.5, 0.5]}}, "/futility/p_values"),
        ({"futility": {"p_values": [0.001]}}, "/futility/p_values/0"),
        (SPENDING | {"futility": {"p_values": [0.01], "binding": True}}, "/futility/p_values"),
    ],
)
def test_a_design_without_bounds_is_refused_by_name(stateless, design, pointer):
    assert list(faults(stateless.post("/v1/boundaries", json=design))) == [pointer]
