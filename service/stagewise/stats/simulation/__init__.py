"""Simulated trials: generate, cut, test. Trials go through in batches, as flat arrays."""

from stagewise.stats.simulation.entry import simulate
from stagewise.stats.simulation.tally import Histogram, Tally

__all__ = ["Histogram", "Tally", "simulate"]
