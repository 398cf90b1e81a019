"""Patients for the tests."""

import numpy as np

DESIGN = {"time_unit": "months"}


def patient(name, arm="control", follow_up=None, entry=0, **times):
    """`patient("a", progressed=2, dead=5)`"""
    transitions = [{"to": state, "time": time} for state, time in times.items()]
    last = max(times.values(), default=0) if follow_up is None else follow_up
    return {"id": str(name), "arm": arm, "entry": entry, "transitions": transitions, "follow_up": last}


# For a count by hand. Each comment says how the patient stands at month 10 of the trial.
REVIEWED = [
    patient("c1", progressed=2, dead=5),  # Progressed, then died.
    patient("c2", entry=4, dead=6),  # Died at the cut-off itself.
    patient("c3", entry=4, progressed=3, dead=7),  # Progressed; the death comes later.
    patient("c4", follow_up=3),  # Stable, and unseen for 7 months.
    patient("c5", dead=8) | {"state_known_until": 2},  # Died after the last scan: reported, and not counted.
    patient("e1", "experimental", entry=1, progressed=4, dead=8),  # Progressed, then died.
    patient("e2", "experimental", follow_up=12),  # Stable.
    patient("e3", "experimental", entry=8, progressed=3),  # Stable; the progression comes later.
    patient("e4", "experimental", follow_up=9, entry=2, progressed=1),  # Progressed.
    patient("e5", "experimental", entry=11, dead=1),  # Not yet entered.
]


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
