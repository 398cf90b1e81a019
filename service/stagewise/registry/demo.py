"""Worked trials with simulated patients, for `serve --demo`."""

from datetime import date, timedelta
from typing import Any

import numpy as np
from sqlalchemy.orm import Session

from stagewise.registry import keys, patients, stages, trials
from stagewise.registry.access import open_trial
from stagewise.registry.database import lock
from stagewise.registry.tables import TrialRow
from stagewise.schemas.keys import KeyRequest, Role
from stagewise.schemas.patients import Patient
from stagewise.schemas.trials import Protocol, StageRequest
from stagewise.settings import Settings

FINISHED, RUNNING, UNEVENTFUL, SPARE_KEY = "demo", "demo-interim", "900", "demo-spare"
START, INTERIM, FINAL = date(2023, 1, 1), "2024-07-02", "2026-01-01"
DESIGN: dict[str, Any] = {
    "model": "illness_death",
    "arms": ["control", "experimental"],
    "time_unit": "months",
    "alpha": 0.05,
    "stages": 2,
    "boundary": {"family": "obrien_fleming"},
}


def seed_demo(session: Session, settings: Settings) -> dict[Role, str]:
    """Create the trials if they are missing, and return fresh keys; those of the last start stop working."""
    lock(session, "demo")
    if session.get(TrialRow, FINISHED) is None:
        for trial_id, name, cutoffs in (
            (FINISHED, "Demo, finished (simulated patients)", [INTERIM, FINAL]),
            (RUNNING, "Demo, at its interim look (simulated patients)", [INTERIM]),
        ):
            protocol = Protocol.model_validate({"name": name, "design": DESIGN})
            trials.create_trial(session, settings, keys.SYSTEM, protocol, trial_id)
            trial = open_trial(session, settings, keys.SYSTEM, trial_id, write=True)
            patients.write_patients(trial, _patients(), "Simulated for the demo")
            for number, cutoff in enumerate(cutoffs, 1):
                stages.record_stage(trial, StageRequest.model_validate({"number": number, "cutoff": cutoff}))
    return {
        "statistician": _key(session, "demo-statistician", "statistician"),
        "admin": _key(session, "demo-admin", "admin"),
        "sponsor": _key(session, SPARE_KEY, "sponsor"),
    }


def _key(session: Session, key_id: str, role: Role) -> str:
    request = KeyRequest(name=f"demo {role}", role=role)
    return keys.create_key(session, keys.SYSTEM.author, request, keys.new_secret(), key_id).key


def _patients() -> list[Patient]:
    rng = np.random.default_rng(1)
    last = date.fromisoformat(FINAL)
    found: list[dict[str, Any]] = [{"id": UNEVENTFUL, "arm": "control", "entry": "2024-08-05"}]
    for i, day in enumerate(np.sort(rng.integers(0, 730, 480))):
        entry, treated = START + timedelta(int(day)), i % 2
        rates = np.array([0.284 * 0.75**treated, 0.075, 0.128 * 0.85**treated])
        progression, death, later = rng.exponential(30.4375 / rates)
        path = (
            {"progressed": progression, "dead": progression + later}
            if progression < death
            else {"dead": death}
        )
        dates = {state: entry + timedelta(int(days)) for state, days in path.items()}
        found.append(
            {
                "id": f"{i + 1:03}",
                "arm": DESIGN["arms"][treated],
                "entry": entry,
                "transitions": [{"to": state, "date": on} for state, on in dates.items() if on <= last],
                "last_contact": min(dates["dead"], last),
            }
        )
    return [Patient.model_validate(patient) for patient in found]
