"""The inverse normal combination."""

from functools import cached_property

import numpy as np
from scipy import special

from stagewise.stats.arrays import Floats
from stagewise.stats.sequential.families import HAYBITTLE_PETO_BOUND, Boundary
from stagewise.stats.sequential.laws import Law
from stagewise.stats.sequential.running import Running, RunningSum

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(8)
_PANEL = 2.5  # In standard deviations of the narrower of the two increments that meet at a look.
_SURE = 12.0  # Paths above this sum are sure to reject later, so they are carried as one lump.


class InverseNormal(RunningSum):
    """With the information rates t and the stages' p-values p, the combined z-score after stage k is

        Z_k = sum_{j <= k} w_j Phi^-1(1 - p_j) / sqrt(t_k),   w_j = sqrt(t_j - t_{j-1}).

    Source: Lehmacher and Wassmer (1999), Biometrics 55, 1286-1290.
    """

    futility_on_sum = True
    ordered_stages = np.inf

    @cached_property
    def weights(self) -> Floats:
        return np.sqrt(np.diff(self.rates, prepend=0.0))

    def terms(self, log_p: Floats) -> Floats:
        return np.asarray(-special.ndtri_exp(log_p) * self.weights[: log_p.shape[-1]])

    def statistic(self, evidence: Floats) -> Floats:
        return np.asarray(evidence / np.sqrt(self.rates[: evidence.shape[-1]]))

    def tail(self, evidence: Floats) -> Floats:
        return np.asarray(special.ndtr(-self.statistic(evidence)))

    def at_levels(self, levels: Floats) -> Floats:
        return np.asarray(-special.ndtri(levels) * np.sqrt(self.rates[: len(levels)]))

    def log_p_for(self, stage: int, increment: Floats) -> Floats:
        return np.asarray(special.log_ndtr(-increment / self.weights[stage]))

    def futility_bounds(self, levels: Floats) -> Floats:
        return self.at_levels(levels)

    def check_family(self, boundary: Boundary) -> None:
        """It takes every family."""

    def classical_bounds(self, boundary: Boundary, z: float) -> Floats:
        if boundary.family == "haybittle_peto":
            return np.append(HAYBITTLE_PETO_BOUND * np.sqrt(self.rates[:-1]), z)
        return np.asarray(z * self.rates**boundary.delta)

    def classical_z(self, boundary: Boundary, evidence: Floats) -> float:
        return float(evidence[-1] / self.rates[len(evidence) - 1] ** boundary.delta)

    def advance(self, running: Running, law: Law, upper: float, futility: float) -> Running:
        top = min(upper, _SURE)
        weight, next_weight = self.weights[running.done : running.done + 2]
        mean = np.average(running.sums, weights=running.masses + 1e-300)
        bottom = min(max(futility, min(mean, 0.0) - 7.5 * np.sqrt(self.rates[running.done])), top)
        panels = max(int(np.ceil((top - bottom) / (_PANEL * min(weight, next_weight)))), 1)
        half = (top - bottom) / panels / 2
        sums = (bottom + half * (2 * np.arange(panels)[:, None] + 1 + _NODES)).ravel()
        # In blocks, because looks that lie close together need thousands of nodes.
        blocks = np.array_split(sums, 1 + len(sums) * len(running.sums) // 1_000_000)
        density = [law.density((block[:, None] - running.sums) / weight) @ running.masses for block in blocks]
        masses = np.concatenate(density) * np.tile(_NODE_WEIGHTS, panels) * half / weight
        if top < upper:
            lump = self.exceeding(running, law, top) - self.exceeding(running, law, upper)
            sums, masses = np.append(sums, top), np.append(masses, lump)
        return Running(running.done + 1, sums, masses)
