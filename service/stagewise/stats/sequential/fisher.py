"""Fisher's combination."""

import numpy as np
from scipy import special

from stagewise.errors import invalid
from stagewise.stats.arrays import Floats
from stagewise.stats.sequential.families import Boundary
from stagewise.stats.sequential.laws import Law
from stagewise.stats.sequential.running import Running, RunningSum

_CELL = 0.004  # Of the lattice. The error in a probability is of the order of its square over 12.
_SURE = 80.0  # Paths above this sum are sure to reject later, so they are carried as one lump.


class Fisher(RunningSum):
    """The product p_1 ... p_k of the stages' p-values, as the sum of -log p, which is Gamma(k) under the null.

    Source: Bauer and Koehne (1994), Biometrics 50, 1029-1041.
    """

    futility_on_sum = False
    ordered_stages = 2

    @property
    def weights(self) -> Floats:
        return np.ones(len(self.rates))

    def terms(self, log_p: Floats) -> Floats:
        return -log_p

    def statistic(self, evidence: Floats) -> Floats:
        return np.asarray(np.exp(-evidence))

    def tail(self, evidence: Floats) -> Floats:
        return np.asarray(special.gammaincc(np.arange(1, evidence.shape[-1] + 1), evidence))

    def at_levels(self, levels: Floats) -> Floats:
        return np.asarray(special.gammainccinv(np.arange(1, len(levels) + 1), levels))

    def log_p_for(self, stage: int, increment: Floats) -> Floats:
        return np.asarray(np.minimum(-increment, 0.0))

    def futility_bounds(self, levels: Floats) -> Floats:
        return np.where(levels < 1, -np.log(levels), -np.inf)

    def check_family(self, boundary: Boundary) -> None:
        if not (boundary.spends or boundary.family == "pocock"):
            raise invalid(
                "/boundary/family",
                f"Fisher's combination does not take '{boundary.family}'. Use 'pocock' (equal local "
                "levels) or a spending family.",
            )

    def classical_bounds(self, boundary: Boundary, z: float) -> Floats:
        return self.at_levels(np.full(len(self.rates), special.ndtr(-z)))

    def classical_z(self, boundary: Boundary, evidence: Floats) -> float:
        return float(-special.ndtri(self.tail(evidence)[-1]))

    def advance(self, running: Running, law: Law, upper: float, futility: float) -> Running:
        """The sum has a density with kinks, so it lives on a lattice; its last entry is off the lattice."""

        def at_least(increment: Floats) -> Floats:
            return law.at_most(-np.maximum(increment, max(futility, 0.0)))

        top = min(upper, _SURE)
        cells = int(top / _CELL)
        edges = np.arange(cells + 1) * _CELL
        masses = -np.diff(at_least(edges - running.sums[-1])) * running.masses[-1]
        if len(running.masses) > 1 and cells:
            masses += np.convolve(running.masses[:-1], -np.diff(at_least(edges - _CELL / 2)))[:cells]
        rest = running.masses @ (at_least(edges[-1] - running.sums) - at_least(upper - running.sums))
        sums = np.append(edges[:-1] + _CELL / 2, (edges[-1] + top) / 2)
        return Running(running.done + 1, sums, np.append(masses, rest))
