"""Patients for the tests."""

import numpy as np

DESIGN = {"time_unit": "months"}


def patient(name, arm="control", follow_up=None, entry=0, **times):
    """`patient("a", progressed=2, dead=5)`"""
    transitions = [{"to": state, "time": time} for state, time in times.items()]
    last = max(times.values(), default=0) if follow_up is None else follow_up
    return {"id": str(name), "arm": arm, "entry": entry, "transitions": transitions, "follow_up": last}


def survival(control, experimental):
    """Patients of the `single_event` model from times; a negative time is a censoring."""
    arms = {"control": control, "experimental": experimental}
    return [
        patient(f"{arm}{i}", arm, abs(time), **({} if time < 0 else {"dead": time}))
        for arm, times in arms.items()
        for i, time in enumerate(times)
    ]


def illness_death(count=200, effect=1.0, seed=0, accrual=24):
    """Followed until death, at the rates of the paper's case study; `effect` multiplies progression."""
    rng = np.random.default_rng(seed)
    patients = []
    for i in range(count):
        progression, death, later = rng.exponential(1 / np.array([0.284 * effect ** (i % 2), 0.075, 0.128]))
        times = (
            {"progressed": progression, "dead": progression + later}
            if progression < death
            else {"dead": death}
        )
        arm = ("control", "experimental")[i % 2]
        patients.append(patient(f"{i:05}", arm, entry=accrual * (i + 0.5) / count, **times))
    return patients


def without_arms(patients):
    return [{name: value for name, value in p.items() if name != "arm"} for p in patients]
