"""The score and covariance straight from their definitions, in quadratic time, and random trials to try.

Shares no code with the package: it works on the JSON of a request.
"""

from dataclasses import dataclass
from itertools import groupby

import numpy as np
from scipy.stats import norm


def slow_score(design, patients, cutoff=np.inf):
    model, test, arms = design["model"], design["test"], design["arms"]
    sets = [set(states) for states in model["endpoints"].values()]
    d, k, final = len(sets), len(arms) - 1, _final_states(model)
    stays = [stay for p in patients if p["entry"] <= cutoff for stay in _stays(p, design, cutoff)]
    score, covariance, events = np.zeros((k, d)), np.zeros((k, d, k, d)), np.zeros(d, int)
    for risk_set, s in {(p.risk_set, p.stop) for p in stays if p.jump}:
        peers = [p for p in stays if p.risk_set == risk_set]
        here = [p for p in peers if p.start < s <= p.stop]
        risk = [[p for p in here if not held & p.seen and (p.assessed or held <= final)] for held in sets]
        q = {p: _weight(test, p, peers) for p in here if p.jump and p.stop == s}
        hit = [[p for p in risk[e] if p in q and sets[e] & set(p.jump)] for e in range(d)]
        share = [np.mean([p.z for p in risk[e]], axis=0) if risk[e] else None for e in range(d)]
        for e in range(d):
            events[e] += len(hit[e])
            score[:, e] += sum(q[p] * (p.z - share[e]) for p in hit[e])
            for f in range(d):
                if not (both := [p for p in risk[e] if p in risk[f]]):
                    continue
                m = sum(q[p] ** 2 for p in hit[e] if p in hit[f])
                if test["ties"] == "hypergeometric" and len(both) > 1:
                    m_e, m_f = (sum(q[p] for p in hit[x] if p in both) for x in (e, f))
                    m = (len(both) * m - m_e * m_f) / (len(both) - 1)
                covariance[:, e, :, f] += m * np.mean(
                    [np.outer(p.z - share[e], p.z - share[f]) for p in both], 0
                )
    return score.ravel(), covariance.reshape(k * d, k * d), events


def slow_benefit(design, score, covariance):
    """The one-sided p-value of a stage's increment."""
    test, names = design["test"], list(design["model"]["endpoints"])
    used = [e for e in range(len(names)) if covariance[e, e] > 1e-9]
    if not used:
        return 0.5
    sign = np.array([1 if names[e] in test.get("good_endpoints", []) else -1 for e in used])
    scale = sign / np.sqrt(covariance.diagonal()[used])
    z = score[used] * scale
    if "endpoint_weights" not in test:
        return min(len(z) * p / i for i, p in enumerate(sorted(norm.sf(z)), 1))
    w = np.array([test["endpoint_weights"][names[e]] for e in used], float)
    w = w if w.any() else np.ones(len(z))
    variance = w @ np.clip(covariance[np.ix_(used, used)] * np.outer(scale, scale), -1, 1) @ w
    return norm.sf(w @ z / np.sqrt(variance)) if variance > 1e-9 else 0.5


@dataclass(eq=False)
class _Stay:
    """At risk on (start, stop], on the clock of its risk set."""

    risk_set: tuple
    state: str
    assessed: bool
    start: float
    stop: float
    seen: set
    jump: list
    z: np.ndarray


def _final_states(model):
    return set(model["states"]) - {source for source, _ in model["transitions"]}


def _stays(record, design, cutoff):
    test, final = design["test"], _final_states(design["model"])
    moves = [(t["time"], t["to"]) for t in record["transitions"]]
    end = min(max([record["follow_up"], *(time for time, _ in moves)]), cutoff - record["entry"])
    known = np.inf if test["unknown_state"] == "carry_forward" else record.get("state_known_until", np.inf)
    jumps = [(time, [to for _, to in group]) for time, group in groupby(moves, lambda move: move[0])]
    visited, start = [record["initial_state"]], None

    def stay(stop, jump, assessed=True):
        band, clock = 0, (-1 if start is None else start, stop)
        if test.get("compare") == "history" and start is not None:
            band, clock = 1 + sum(start >= edge for edge in test["history_breaks"]), (0, stop - start)
        seen = set(visited if test["hits"] == "first" else visited[-1:])
        z = np.array([record["arm"] == arm for arm in design["arms"][1:]], float)
        return _Stay(
            (record["stratum"], visited[-1], assessed, band), visited[-1], assessed, *clock, seen, jump, z
        )

    for time, jump in jumps:
        if time <= min(end, known):
            yield stay(time, jump)
            visited, start = visited + jump, time
    yield stay(min(end, known), [])
    if test["unknown_state"] == "separate" and known < end and visited[-1] not in final:
        start, deaths = known, [(time, [to]) for time, to in moves if to in final and time <= end]
        yield stay(*(deaths[0] if deaths else (end, [])), assessed=False)


def _weight(test, stay, peers):
    weight = next((w for w in test["weights"] if (w["from"], w["to"]) == (stay.state, stay.jump[-1])), None)
    if weight is None or not stay.assessed:
        return 1.0
    if "values" in weight:
        return weight["values"][sum(stay.stop >= at for at in weight["breaks"])]
    estimate = 1.0
    for time in {p.stop for p in peers if p.jump and p.stop < stay.stop}:
        here = [p for p in peers if p.start < time <= p.stop]
        estimate *= 1 - sum(p.stop == time and p.jump[-1:] == stay.jump[-1:] for p in here) / len(here)
    return estimate ** weight["rho"] * (1 - estimate) ** weight["gamma"]


def random_trial(seed, count=30):
    """A model with loops and up to three endpoints, and patients with many ties."""
    rng = np.random.default_rng(seed)
    states = [f"s{i}" for i in range(rng.integers(3, 6))]
    chain = [[states[i], states[i + 1]] for i in range(len(states) - 1)]
    others = [[a, b] for a in states[:-1] for b in states if a != b and [a, b] not in chain]
    transitions = chain + [pair for pair in others if rng.random() < 0.5]
    # Each endpoint has a first state of its own, so that they can always be told apart.
    firsts = rng.permutation(np.arange(1, len(states)))[: rng.integers(1, 4)]
    endpoints = {f"E{i}": [states[i], *(s for s in states[i + 1 :] if rng.random() < 0.6)] for i in firsts}
    entering = [t for t in transitions if any(t[0] not in e and t[1] in e for e in endpoints.values())]
    weights = [
        {"from": a, "to": b}
        | ({"rho": 1, "gamma": 0.5} if a == "s0" else {"breaks": [2, 5], "values": [0.5, 2, 1]})
        for a, b in entering
        if rng.random() < 0.3
    ]
    design = {
        "model": {"states": states, "transitions": transitions, "endpoints": endpoints},
        "arms": [f"arm{i}" for i in range(rng.choice([2, 2, 3, 6]))],
        "time_unit": "days",
        "test": {
            "hits": str(rng.choice(["first", "all"])),
            "ties": str(rng.choice(["breslow", "hypergeometric"])),
            "unknown_state": str(rng.choice(["censor", "carry_forward"])),
            "weights": weights,
        },
    }
    strata = rng.integers(1, 3)
    return design, [_random_patient(rng, str(i), design, strata) for i in range(count)]


def random_confirmatory_trial(seed, count=40):
    """The same with two arms, and the options that go beyond the paper."""
    design, patients = random_trial(seed, count)
    rng, names = np.random.default_rng([seed, 1]), list(design["model"]["endpoints"])
    test = {"alternative": "benefit", "good_endpoints": [name for name in names if rng.random() < 0.3]}
    if rng.random() < 0.7:
        test["unknown_state"] = "separate"
    if rng.random() < 0.7:
        test |= {"compare": "history", "history_breaks": [2, 5]}
    if rng.random() < 0.5:
        test["endpoint_weights"] = {name: int(rng.integers(i == 0, 3)) for i, name in enumerate(names)}
    design |= {"arms": ["a", "b"], "test": design["test"] | test}
    return design, [p | {"arm": str(rng.choice(["a", "b"]))} for p in patients]


def _random_patient(rng, name, design, strata):
    states, transitions = design["model"]["states"], design["model"]["transitions"]
    state = initial = states[rng.integers(2) * rng.integers(len(states) - 1)]
    follow_up, time, moves, before = int(rng.integers(0, 12)), -1, [], None
    while targets := [b for a, b in transitions if a == state]:
        target = str(rng.choice(targets))
        # Two transitions may share a time where the model allows only that order of them.
        only_order = before is not None and [before, target] not in transitions
        step = int(rng.integers(0 if only_order else 1, 4))
        if (time := time + step) > follow_up:
            break
        moves.append({"to": target, "time": time})
        before, state = state if step else None, target
    known = {"state_known_until": int(rng.integers(0, 9))} if rng.random() < 0.2 else {}
    return known | {
        "id": name,
        "arm": str(rng.choice(design["arms"])),
        "entry": int(rng.integers(0, 6)),
        "stratum": str(rng.integers(strata)),
        "initial_state": initial,
        "transitions": moves,
        "follow_up": follow_up,
    }
