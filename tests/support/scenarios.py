"""Designs, assumptions and plans that several tests use."""

import random
from itertools import accumulate

ILLNESS_DEATH = [("stable", "progressed"), ("stable", "dead"), ("progressed", "dead")]
TOXICITY = [
    ("stable", "toxicity"),
    ("stable", "progressed"),
    ("stable", "dead"),
    ("toxicity", "progressed"),
    ("toxicity", "dead"),
    ("progressed", "toxicity"),
    ("progressed", "dead"),
]
LOOP = [("normal", "low"), ("low", "normal"), ("normal", "dead"), ("low", "dead")]
LOOP_MODEL = {
    "states": ["normal", "low", "dead"],
    "transitions": LOOP,
    "endpoints": {"low_or_dead": ["low", "dead"], "OS": ["dead"]},
}
RULE = {"target_power": 0.8, "worthwhile_power": 0.5, "min_extension": 3, "max_extension": 30}


def assume(rates=(0.284, 0.075, 0.128), ratios=(1 / 1.5, 1, 0.8), transitions=ILLNESS_DEATH, **more):
    """A rate may be a dictionary of a hazard's fields. The default is the paper's case study."""
    hazards = [
        {"from": source, "to": target, "hazard_ratio": ratio}
        | (rate if isinstance(rate, dict) else {"rate": rate})
        for (source, target), rate, ratio in zip(transitions, rates, ratios, strict=True)
    ]
    return {"hazards": hazards, **more}


def plan(*looks, **accrual):
    """A number is a look at that time."""
    looks = looks or (18, {"after_accrual": 12})
    return {
        "accrual": accrual or {"rate": 20, "duration": 24},
        "looks": [look if isinstance(look, dict) else {"time": look} for look in looks],
    }


def scenario(assumptions=None, planned=None, **design):
    return {
        "design": {"time_unit": "months", **design},
        "assumptions": assumptions or assume(),
        "plan": planned or plan(),
    }


def with_test(body, **options):
    return body | {"design": body["design"] | {"test": body["design"].get("test", {}) | options}}


RECOMMENDED = {"alternative": "benefit", "compare": "history", "unknown_state": "separate"}
NO_EFFECT = assume(ratios=(1, 1, 1))
DELAYED = assume([{"rate": 0.1, "breaks": [5]}, 0.02, 0.06], [[1, 0.5], 1, 1])
_LOOP = assume([0.08, 0.15, 0.01, 0.05], [0.75, 1.1, 1, 0.8], LOOP)
_WEIBULL = [{"rate": 0.3, "shape": 0.6}, {"rate": 0.01, "shape": 1.4}, {"rate": 0.2, "shape": 0.8}]
_LATE = {"from": "stable", "to": "progressed"}

BEYOND_THE_PAPER = {
    "loop, first hits": scenario(_LOOP, model=LOOP_MODEL),
    "loop, all hits": scenario(_LOOP, model=LOOP_MODEL, test={"hits": "all"}),
    "toxicity": scenario(
        assume([0.02, 0.06, 0.01, 0.06, 0.04, 0.02, 0.05], [1.4, 0.7, 1, 0.7, 1, 1.4, 1], TOXICITY),
        model="efficacy_toxicity",
    ),
    "three arms": scenario(
        assume(ratios=[{"low": 0.85, "high": 0.65}, 1, {"low": 1, "high": 0.8}], allocation=[2, 1, 1]),
        plan(rate=30, duration=24),
        arms=["control", "low", "high"],
    ),
    "delayed effect": scenario(
        DELAYED | {"dropout_rate": 0.01}, plan(rate=[10, 30], breaks=[6], duration=24)
    ),
    "stepwise weight": scenario(DELAYED, test={"weights": [_LATE | {"breaks": [5], "values": [0, 1]}]}),
    "Fleming-Harrington weight": scenario(DELAYED, test={"weights": [_LATE | {"rho": 0, "gamma": 1}]}),
    "Weibull": scenario(assume(_WEIBULL, [0.75, 1, 0.85])),
    "three stages": scenario(planned=plan(12, 22, 36), stages=3, futility={"p_values": [0.7, 0.4]}),
    "Fisher": scenario(
        planned=plan(12, 22, 36),
        stages=3,
        combination="fisher",
        boundary={"family": "pocock"},
        futility={"p_values": [0.7, 0.7], "binding": True},
    ),
    "event counts": scenario(planned=plan({"events": {"PFS": 250}}, {"events": {"OS": 380}})),
}


def looping(states=12, endpoints=6, arms=2, breaks=0, rate=0.02, **design):
    """Every state leads to every other, and each endpoint is one state. Each hazard has its own breaks."""
    names, groups = [f"s{i}" for i in range(states)], [f"a{i}" for i in range(arms)]
    pairs = [(a, b) for a in names for b in names if a != b]
    model = {
        "states": names,
        "transitions": pairs,
        "endpoints": {f"e{i}": [names[-1 - i]] for i in range(endpoints)},
    }
    rates = [
        {"rate": rate, "breaks": [0.5 * (j + 1) + i / 1000 for j in range(breaks)] or None}
        for i in range(len(pairs))
    ]
    ratios = [dict.fromkeys(groups[1:], 0.7 if b == names[-1] else 1) for _, b in pairs]
    return scenario(assume(rates, ratios, pairs), model=model, arms=groups, **design)


def wandering(body, count, moves=3):
    """Patients for `looping`, who enter over 12 months and move once a month."""
    draw, design = random.Random(1), body["design"]
    states, arms = design["model"]["states"], design["arms"]

    def patient(i):
        steps = accumulate(draw.randrange(1, len(states)) for _ in range(moves))
        path = [
            {"to": states[at % len(states)], "time": k + 0.1 + 0.8 * draw.random()}
            for k, at in enumerate(steps)
        ]
        return {
            "id": str(i),
            "arm": arms[i % len(arms)],
            "entry": 12 * i / count,
            "transitions": path,
            "follow_up": moves + 3,
        }

    return [patient(i) for i in range(count)]
