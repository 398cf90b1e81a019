"""The boundary families: classical shapes and alpha-spending functions."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from stagewise.stats.arrays import Floats
from stagewise.terms import Family

HAYBITTLE_PETO_BOUND = 3.0


@dataclass(frozen=True)
class Boundary:
    """`parameter` is Wang and Tsiatis's delta, Kim and DeMets's rho, or Hwang, Shih and DeCani's gamma."""

    family: Family = "obrien_fleming"
    parameter: float = 0.0
    cumulative_alpha: tuple[float, ...] = ()

    @property
    def spends(self) -> bool:
        return self.family.startswith("spending")

    @property
    def delta(self) -> float:
        """The classical bounds are proportional to t^(delta - 1/2)."""
        return {"obrien_fleming": 0.0, "pocock": 0.5}.get(self.family, self.parameter)

    def spent(self, alpha: float, rates: Floats) -> Floats:
        """The cumulative alpha at each information rate."""
        if self.family == "spending_obrien_fleming":
            return np.asarray(2 * special.ndtr(special.ndtri(alpha / 2) / np.sqrt(rates)))
        if self.family == "spending_pocock":
            return alpha * np.log1p((np.e - 1) * rates)
        if self.family == "spending_kim_demets":
            return alpha * rates**self.parameter
        if self.family == "spending_hwang_shih_decani":
            gamma = self.parameter
            return np.asarray(alpha * rates * special.exprel(-gamma * rates) / special.exprel(-gamma))
        return np.array(self.cumulative_alpha)
