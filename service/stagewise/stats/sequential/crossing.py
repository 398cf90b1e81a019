"""The probability of crossing each bound, by integrating the running sum from stage to stage."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stagewise.stats.arrays import Floats
from stagewise.stats.sequential.combination import Combination
from stagewise.stats.sequential.laws import StageLaw

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(8)
_PANEL = 2.5  # In standard deviations of the narrower of the two increments that meet at a look.
_CELL = 0.004  # Of Fisher's lattice. The error in a probability is of the order of its square over 12.

# Paths above these sums are sure to reject later, so they are carried as one lump.
_SURE = {"inverse_normal": 12.0, "fisher": 80.0}


@dataclass(frozen=True)
class Running:
    """The trials still running after `done` stages, as masses on values of the running sum."""

    done: int
    sums: Floats
    masses: Floats

    @classmethod
    def at(cls, done: int = 0, evidence: float = 0.0) -> "Running":
        return cls(done, np.array([evidence]), np.ones(1))


class Stopping(NamedTuple):
    """For each stage still to come, the probability of stopping there."""

    reject: Floats
    futility: Floats


def stopping_probabilities(
    combination: Combination, upper: Floats, futility: Floats, laws: Sequence[StageLaw], running: Running
) -> Stopping:
    """`upper` and `futility` hold every stage's bounds; `laws` holds one law for each stage to come."""
    reject, futile = np.zeros(len(laws)), np.zeros(len(laws))
    for i, law in enumerate(laws):
        stage = running.done
        reject[i] = exceeding(combination, running, law, upper[stage])
        if stage + 1 == combination.stages:
            break
        if np.isfinite(futility[stage]):
            floor = futility[stage] + (running.sums if combination.method == "fisher" else 0.0)
            going_on = exceeding(combination, running, law, np.minimum(floor, upper[stage]))
            futile[i] = max(running.masses.sum() - going_on, 0.0)
        running = advance(combination, running, law, upper[stage], futility[stage])
    return Stopping(reject, futile)


def exceeding(combination: Combination, running: Running, law: StageLaw, bound: float | Floats) -> float:
    """The probability of still running, and reaching `bound` at the next stage."""
    return float(running.masses @ law.at_most(combination.log_p_for(running.done, bound - running.sums)))


def advance(
    combination: Combination, running: Running, law: StageLaw, upper: float, futility: float
) -> Running:
    """Take one more stage, and keep the paths that stop at neither bound."""
    top = min(upper, _SURE[combination.method])
    if combination.method == "fisher":
        return _advance_fisher(running, law, top, upper, futility)
    weight, next_weight = combination.weights[running.done : running.done + 2]
    mean = np.average(running.sums, weights=running.masses + 1e-300)
    spread = np.sqrt(combination.information_rates[running.done])
    bottom = min(max(futility, min(mean, 0.0) - 7.5 * spread), top)
    panels = max(int(np.ceil((top - bottom) / (_PANEL * min(weight, next_weight)))), 1)
    half = (top - bottom) / panels / 2
    sums = (bottom + half * (2 * np.arange(panels)[:, None] + 1 + _NODES)).ravel()
    # In blocks, because looks that lie close together need thousands of nodes.
    blocks = np.array_split(sums, 1 + len(sums) * len(running.sums) // 1_000_000)
    density = [law.density((block[:, None] - running.sums) / weight) @ running.masses for block in blocks]
    masses = np.concatenate(density) * np.tile(_NODE_WEIGHTS, panels) * half / weight
    if top < upper:
        lump = exceeding(combination, running, law, top) - exceeding(combination, running, law, upper)
        sums, masses = np.append(sums, top), np.append(masses, lump)
    return Running(running.done + 1, sums, masses)


def _advance_fisher(running: Running, law: StageLaw, top: float, upper: float, futility: float) -> Running:
    """Fisher's sum has a density with kinks, so it lives on a lattice; its last entry is off the lattice."""

    def at_least(increment: Floats) -> Floats:
        return law.at_most(-np.maximum(increment, max(futility, 0.0)))

    cells = int(top / _CELL)
    edges = np.arange(cells + 1) * _CELL
    masses = -np.diff(at_least(edges - running.sums[-1])) * running.masses[-1]
    if len(running.masses) > 1 and cells:
        masses += np.convolve(running.masses[:-1], -np.diff(at_least(edges - _CELL / 2)))[:cells]
    rest = running.masses @ (at_least(edges[-1] - running.sums) - at_least(upper - running.sums))
    sums = np.append(edges[:-1] + _CELL / 2, (edges[-1] + top) / 2)
    return Running(running.done + 1, sums, np.append(masses, rest))
