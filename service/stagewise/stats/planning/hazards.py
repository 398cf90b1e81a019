"""Assumed hazards: constant, Weibull or piecewise, on the clock that starts at entry."""

from dataclasses import dataclass, replace

import numpy as np

from stagewise.stats.arrays import Floats


@dataclass(frozen=True)
class Hazard:
    """On each piece the cumulative hazard grows as rate * ratio * s^shape.

    `rates` are the control arm's, by piece; `ratios` are by non-control arm, then piece.
    """

    rates: tuple[float, ...]
    ratios: tuple[tuple[float, ...], ...]
    shape: float = 1.0
    breaks: tuple[float, ...] = ()

    @property
    def by_arm(self) -> Floats:
        return np.multiply([(1.0,) * len(self.rates), *self.ratios], self.rates)

    def cumulative(self, times: Floats) -> Floats:
        """By time, then arm."""
        edges = np.array([0.0, *self.breaks, np.inf]) ** self.shape
        spent = np.clip(times[:, None] ** self.shape, edges[:-1], edges[1:]) - edges[:-1]
        return np.asarray(spent @ self.by_arm.T)

    def scaled(self, multipliers: Floats) -> "Hazard":
        """The same shape, with one multiplier for each arm."""
        control, *others = multipliers.tolist()
        ratios = [tuple(r * m / control for r in arm) for arm, m in zip(self.ratios, others, strict=True)]
        return replace(self, rates=tuple(rate * control for rate in self.rates), ratios=tuple(ratios))


@dataclass(frozen=True)
class Assumptions:
    """One hazard for each of the model's transitions, in its order. Drop-out is exponential in every state."""

    hazards: tuple[Hazard, ...]
    allocation: tuple[float, ...] = (1.0, 1.0)
    dropout_rate: float = 0.0

    @property
    def shares(self) -> Floats:
        return np.divide(self.allocation, sum(self.allocation))

    def cumulative(self, times: Floats) -> Floats:
        """By time, arm and transition."""
        return np.stack([hazard.cumulative(times) for hazard in self.hazards], axis=-1)
