"""Every answer that shows a futility bound or stop says whether it binds."""

import pytest

from stagewise.compute.scenarios import to_study
from stagewise.schemas.simulation import SimulationRequest
from stagewise.settings import Limits
from tests.support.patients import illness_death
from tests.support.scenarios import RULE, scenario
from tests.support.service import ok


@pytest.mark.parametrize(
    ("futility", "expected"),
    [
        (None, None),
        ({"p_values": [None], "binding": True}, None),
        ({"p_values": [0.5]}, False),
        ({"p_values": [0.5], "binding": True}, True),
    ],
)
def test_each_answer_says_whether_futility_binds(stateless, futility, expected):
    body = scenario(futility=futility)
    bodies = {
        "boundaries": {"futility": futility},
        "power": body,
        "sample-size": body | {"power": 0.8},
        "conditional-power": body | {"p_values": [0.2]},
        "recalculations": body | {"p_values": [0.2], "rule": RULE},
    }
    answers = [ok(stateless.post(f"/v1/{route}", json=sent)) for route, sent in bodies.items()]
    analysis = {"design": body["design"], "patients": illness_death(), "cutoffs": [18]}
    answers += ok(stateless.post("/v1/analyses", json=analysis))["stages"]
    request = SimulationRequest.model_validate(body | {"runs": 5, "seed": 1, "rule": RULE})
    simulated = to_study(request, Limits()).run().model_dump()
    answers += [simulated, simulated["without_rule"]]
    assert [answer["futility_binding"] for answer in answers] == [expected] * 8
