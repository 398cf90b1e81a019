"""What a combination method must supply: a running sum of evidence, and its law from stage to stage."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from stagewise.stats.arrays import Floats
from stagewise.stats.sequential.families import Boundary
from stagewise.stats.sequential.laws import Law


@dataclass(frozen=True)
class Running:
    """The trials still running after `done` stages, as masses on values of the running sum."""

    done: int
    sums: Floats
    masses: Floats

    @classmethod
    def at(cls, done: int = 0, evidence: float = 0.0) -> "Running":
        return cls(done, np.array([evidence]), np.ones(1))


@dataclass(frozen=True)
class RunningSum(ABC):
    """`rates` are the information rates. `Combination` documents the methods that it passes on."""

    rates: Floats

    # Whether a futility bound judges the sum so far, or only the stage's own term.
    futility_on_sum: ClassVar[bool]
    # Beyond this many stages the stagewise ordering is not defined.
    ordered_stages: ClassVar[float]

    @property
    @abstractmethod
    def weights(self) -> Floats: ...

    @abstractmethod
    def terms(self, log_p: Floats) -> Floats:
        """What each stage adds to the sum."""

    @abstractmethod
    def statistic(self, evidence: Floats) -> Floats: ...

    @abstractmethod
    def tail(self, evidence: Floats) -> Floats: ...

    @abstractmethod
    def at_levels(self, levels: Floats) -> Floats: ...

    @abstractmethod
    def log_p_for(self, stage: int, increment: Floats) -> Floats: ...

    @abstractmethod
    def futility_bounds(self, levels: Floats) -> Floats:
        """From p-values, of which 1 means no bound."""

    @abstractmethod
    def check_family(self, boundary: Boundary) -> None: ...

    @abstractmethod
    def classical_bounds(self, boundary: Boundary, z: float) -> Floats:
        """A classical family has a fixed shape, so the last bound, as a z-score, sets them all."""

    @abstractmethod
    def classical_z(self, boundary: Boundary, evidence: Floats) -> float:
        """The `z` of the classical bounds that pass through the last of these sums."""

    @abstractmethod
    def advance(self, running: Running, law: Law, upper: float, futility: float) -> Running:
        """Take one more stage, and keep the paths that stop at neither bound."""

    def exceeding(self, running: Running, law: Law, bound: float | Floats) -> float:
        """The probability of still running, and reaching `bound` at the next stage."""
        return float(running.masses @ law.at_most(self.log_p_for(running.done, bound - running.sums)))
