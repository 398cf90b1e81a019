"""Each transition on its own: its events, cumulative hazard and hazard ratio."""

from dataclasses import dataclass

import numpy as np

from stagewise.stats.arrays import Floats, Ints
from stagewise.stats.describe.cox import HazardRatio, hazard_ratios
from stagewise.stats.describe.risk import Curve, Spells, spells_of
from stagewise.stats.histories import Histories
from stagewise.stats.model import Model
from stagewise.stats.stays import CENSORED, NEXT_STATE, STATE, Stays, stays_of


@dataclass(frozen=True)
class TransitionFigures:
    """By arm."""

    events: Ints
    exposure: Floats
    cumulative_hazards: list[Curve]
    hazard_ratios: list[HazardRatio | None]


def transition_spells(histories: Histories, stays: Stays, source: int, target: int) -> Spells:
    return spells_of(histories, stays, stays.rows[:, NEXT_STATE] == target).where(
        stays.rows[:, STATE] == source
    )


def describe_transitions(model: Model, histories: Histories, arms: int) -> list[TransitionFigures]:
    stays, found = stays_of(histories, model, "all"), []
    for source, target in model.transitions:
        spells = transition_spells(histories, stays, source, target)
        found.append(
            TransitionFigures(
                events=np.bincount(spells.arm[spells.event], minlength=arms),
                exposure=np.bincount(spells.arm, spells.stop - np.maximum(spells.start, 0), arms).astype(
                    float
                ),
                cumulative_hazards=[nelson_aalen(spells.where(spells.arm == arm)) for arm in range(arms)],
                hazard_ratios=hazard_ratios(spells, arms),
            )
        )
    return found


def nelson_aalen(spells: Spells) -> Curve:
    times, events = spells.events()
    return spells.curve(times, np.cumsum(events / spells.at_risk(times)), 0.0)


def jumps_outside(model: Model, histories: Histories) -> int:
    """Jumps of several transitions at one time whose first and last state no single transition joins."""
    rows = stays_of(histories, model, "all").rows
    jumps = rows[rows[:, NEXT_STATE] != CENSORED]
    allowed = np.zeros((len(model.states),) * 2, dtype=bool)
    allowed[tuple(np.transpose(model.transitions))] = True
    return int(np.count_nonzero(~allowed[jumps[:, STATE], jumps[:, NEXT_STATE]]))
