"""The score and covariance straight from their definitions, in quadratic time, and random trials to try.

Shares no code with the package: it works on the JSON of a request.
"""

from itertools import product

import numpy as np


def slow_score(design, patients, cutoff=np.inf):
    model, test, arms = design["model"], design["test"], design["arms"]
    sets = [set(states) for states in model["endpoints"].values()]
    d, k = len(sets), len(arms) - 1
    people = [_Person(p, design, cutoff) for p in patients if p["entry"] <= cutoff]
    score, covariance, events = np.zeros((k, d)), np.zeros((k, d, k, d)), np.zeros(d, int)
    times = sorted({time for p in people for time, _ in p.moves})
    for stratum, state, s in product({p.stratum for p in people}, model["states"], times):
        peers = [p for p in people if p.stratum == stratum]
        here = [p for p in peers if p.end >= s and p.visited(s)[-1] == state]
        seen = {p: p.visited(s) if test["hits"] == "first" else [state] for p in here}
        risk = [[p for p in here if not held & set(seen[p])] for held in sets]
        q = {p: _weight(test, state, p.jump(s)[-1], s, peers) for p in here if p.jump(s)}
        hit = [[p for p in risk[e] if sets[e] & set(p.jump(s))] for e in range(d)]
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


class _Person:
    def __init__(self, record, design, cutoff):
        moves = [(t["time"], t["to"]) for t in record["transitions"]]
        self.end = min(max([record["follow_up"], *(time for time, _ in moves)]), cutoff - record["entry"])
        if design["test"]["unknown_state"] == "censor":
            self.end = min(self.end, record.get("state_known_until", np.inf))
        self.moves = [move for move in moves if move[0] <= self.end]
        self.initial, self.stratum = record["initial_state"], record["stratum"]
        self.z = np.array([record["arm"] == arm for arm in design["arms"][1:]], float)

    def visited(self, s):
        return [self.initial] + [state for time, state in self.moves if time < s]

    def jump(self, s):
        return [state for time, state in self.moves if time == s]


def _weight(test, source, target, s, peers):
    weight = next((w for w in test["weights"] if (w["from"], w["to"]) == (source, target)), None)
    if weight is None:
        return 1.0
    if "values" in weight:
        return weight["values"][sum(s >= at for at in weight["breaks"])]
    estimate = 1.0
    for time in sorted({time for p in peers for time, _ in p.moves if time < s}):
        here = [p for p in peers if p.end >= time and p.visited(time)[-1] == source]
        if here:
            estimate *= 1 - sum(p.jump(time)[-1:] == [target] for p in here) / len(here)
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
