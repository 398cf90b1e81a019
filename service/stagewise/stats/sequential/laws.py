"""The distribution of one stage's p-value, under the null and under an alternative."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Protocol

import numpy as np
import scipy
from scipy import special

from stagewise.stats.arrays import Floats

# Normal scores outside this range have p-values that a double cannot hold.
_Z = np.linspace(-9.0, 37.0, 461)


class Law(Protocol):
    def at_most(self, log_p: Floats) -> Floats:
        """The probability of a p-value this small or smaller."""

    def density(self, z: Floats) -> Floats:
        """The density of the p-value's inverse normal score."""


@dataclass(frozen=True)
class StageLaw:
    """The stage's statistic is chi-square with this non-centrality. At 0 the p-value is uniform."""

    df: int = 1
    noncentrality: float = 0.0

    def at_most(self, log_p: Floats) -> Floats:
        if self.noncentrality == 0:
            return np.exp(log_p)
        z = -special.ndtri_exp(log_p)
        root = np.exp(_log_root_statistic(self.df)(np.clip(z, _Z[0], _Z[-1])))
        # The distribution function is slow far from its bulk, where the answer is known.
        gap = root - np.sqrt(self.noncentrality)
        near = (gap > -9) & (gap < 9 + np.sqrt(self.df))
        tail = (gap <= -9).astype(float)
        tail[near] = 1 - special.chndtr(root[near] ** 2, self.df, self.noncentrality)
        return np.where(np.isneginf(log_p), 0.0, np.where(log_p == 0, 1.0, tail))

    def density(self, z: Floats) -> Floats:
        """The score is not normal under an alternative."""
        log_density = -0.5 * z * z
        if self.noncentrality > 0:
            log_density += self._log_likelihood_ratio(np.clip(z, _Z[0], _Z[-1]))
        return np.asarray(np.exp(log_density) / np.sqrt(2 * np.pi))

    @cached_property
    def _log_likelihood_ratio(self) -> Any:
        eta, order = self.noncentrality, self.df / 2 - 1
        x = np.sqrt(eta) * np.exp(_log_root_statistic(self.df)(_Z))
        small, large = np.minimum(x, 50.0), np.clip(x, 50.0, 1e8)
        bessel = special.gammaln(order + 1) - order * np.log(large / 2) + np.log(special.ive(order, large))
        log_ratio = np.where(x <= 50, np.log(special.hyp0f1(order + 1, small**2 / 4)), bessel + large)
        return scipy.interpolate.CubicSpline(_Z, log_ratio - eta / 2)


NULL = StageLaw()


@dataclass(frozen=True)
class NormalLaw:
    """The p-value is one-sided, from a z-score that is normal with this mean and standard deviation."""

    mean: float
    deviation: float = 1.0

    def at_most(self, log_p: Floats) -> Floats:
        return np.asarray(special.ndtr((self.mean + special.ndtri_exp(log_p)) / self.deviation))

    def density(self, z: Floats) -> Floats:
        return np.asarray(
            np.exp(-0.5 * ((z - self.mean) / self.deviation) ** 2) / np.sqrt(2 * np.pi) / self.deviation
        )


@lru_cache
def _log_root_statistic(df: int) -> Any:
    """Half the log of the statistic that has a given normal score: smooth, so a spline holds it to 1e-7."""
    lower = special.gammaincinv(df / 2, special.ndtr(np.minimum(_Z, 0)))
    upper = special.gammainccinv(df / 2, special.ndtr(-np.maximum(_Z, 0)))
    return scipy.interpolate.CubicSpline(_Z, 0.5 * np.log(2 * np.where(_Z < 0, lower, upper)))
