"""Both combination tests as one running sum of evidence that is compared with bounds.

The inverse normal test sums w * z; Fisher's sums -log p.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from stagewise.stats.arrays import Floats
from stagewise.terms import Method


@dataclass(frozen=True)
class Combination:
    method: Method
    information_rates: tuple[float, ...]

    @property
    def stages(self) -> int:
        return len(self.information_rates)

    @cached_property
    def weights(self) -> Floats:
        if self.method == "fisher":
            return np.ones(self.stages)
        return np.sqrt(np.diff(self.information_rates, prepend=0.0))

    def evidence(self, log_p: ArrayLike) -> Floats:
        """The running sum after each stage; stages run along the last axis."""
        log_p = np.asarray(log_p, dtype=float)
        if self.method == "fisher":
            return np.cumsum(-log_p, axis=-1)
        return np.asarray(np.cumsum(-special.ndtri_exp(log_p) * self.weights[: log_p.shape[-1]], axis=-1))

    def statistic(self, evidence: ArrayLike) -> Floats:
        """Running sums on the scale that is reported: the combined z-score, or the product of p-values."""
        evidence = np.asarray(evidence, dtype=float)
        if self.method == "fisher":
            return np.asarray(np.exp(-evidence))
        return np.asarray(evidence / np.sqrt(self.information_rates[: evidence.shape[-1]]))

    def tail(self, evidence: ArrayLike) -> Floats:
        """The null probability of each running sum or more, ignoring the other looks."""
        evidence = np.asarray(evidence, dtype=float)
        if self.method == "fisher":
            return np.asarray(special.gammaincc(np.arange(1, evidence.shape[-1] + 1), evidence))
        return np.asarray(special.ndtr(-self.statistic(evidence)))

    def at_levels(self, levels: ArrayLike) -> Floats:
        """The running sums that have these tail probabilities: the inverse of `tail`."""
        levels = np.asarray(levels, dtype=float)
        if self.method == "fisher":
            return np.asarray(special.gammainccinv(np.arange(1, len(levels) + 1), levels))
        return np.asarray(-special.ndtri(levels) * np.sqrt(self.information_rates[: len(levels)]))

    def log_p_for(self, stage: int, increment: ArrayLike) -> Floats:
        """The log p-value with which a stage (from 0) adds this much to the running sum."""
        increment = np.asarray(increment, dtype=float)
        if self.method == "fisher":
            return np.asarray(np.minimum(-increment, 0.0))
        return np.asarray(special.log_ndtr(-increment / self.weights[stage]))
