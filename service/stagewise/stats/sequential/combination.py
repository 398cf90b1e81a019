"""Both combination tests as one running sum of evidence that is compared with bounds."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from stagewise.errors import invalid
from stagewise.stats.arrays import Floats
from stagewise.stats.checks import check_choice
from stagewise.stats.number_checks import check_listed
from stagewise.stats.sequential.fisher import Fisher
from stagewise.stats.sequential.inverse_normal import InverseNormal
from stagewise.stats.sequential.running import RunningSum
from stagewise.terms import Method

_SUMS: dict[Method, type[RunningSum]] = {"inverse_normal": InverseNormal, "fisher": Fisher}


@dataclass(frozen=True)
class Combination:
    """How the stages' p-values are combined. All that differs between the methods is in `sum`."""

    method: Method
    information_rates: tuple[float, ...]

    def __post_init__(self) -> None:
        check_choice("The combination's method", self.method, Method)
        check_listed("information_rates", self.information_rates)
        rates = tuple(self.information_rates)
        object.__setattr__(self, "information_rates", rates)  # Bounds are cached by design, so it must hash.
        if not (rates and abs(rates[-1] - 1) < 1e-12 and all(a < b for a, b in pairwise((0, *rates)))):
            raise invalid(
                "", f"The information rates {rates} must rise from above 0 and end at 1, as (0.5, 1) does."
            )

    @property
    def stages(self) -> int:
        return len(self.information_rates)

    @cached_property
    def sum(self) -> RunningSum:
        return _SUMS[self.method](np.array(self.information_rates, dtype=float))

    @property
    def weights(self) -> Floats:
        return self.sum.weights

    def evidence(self, log_p: ArrayLike) -> Floats:
        """The running sum after each stage; stages run along the last axis."""
        return np.cumsum(self.sum.terms(np.asarray(log_p, dtype=float)), axis=-1)

    def statistic(self, evidence: ArrayLike) -> Floats:
        """Running sums on the scale that is reported: the combined z-score, or the product of p-values."""
        return self.sum.statistic(np.asarray(evidence, dtype=float))

    def tail(self, evidence: ArrayLike) -> Floats:
        """The null probability of each running sum or more, ignoring the other looks."""
        return self.sum.tail(np.asarray(evidence, dtype=float))

    def at_levels(self, levels: ArrayLike) -> Floats:
        """The running sums that have these tail probabilities: the inverse of `tail`."""
        return self.sum.at_levels(np.asarray(levels, dtype=float))

    def log_p_for(self, stage: int, increment: ArrayLike) -> Floats:
        """The log p-value with which a stage (from 0) adds this much to the running sum."""
        return self.sum.log_p_for(stage, np.asarray(increment, dtype=float))
