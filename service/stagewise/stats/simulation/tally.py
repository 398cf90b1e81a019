"""What is kept of many trials: sums and histograms, whose size does not grow with the runs."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from stagewise.stats.arrays import Floats, Ints
from stagewise.stats.planning.recalculation import ZONES
from stagewise.stats.sequential.closed import claimed, intersections
from stagewise.stats.simulation.setup import Setup
from stagewise.stats.simulation.trials import NO_ZONE, Batch
from stagewise.stats.stages import Design

_DIGITS = 4


@dataclass
class Tally:
    """`sums` holds counts of trials and totals of quantities; `histograms` holds the quantities' values."""

    sums: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    histograms: dict[str, Counter[float]] = field(default_factory=lambda: defaultdict(Counter))

    def add(self, other: "Tally") -> None:
        for name, value in other.sums.items():
            self.sums[name] += value
        for name, histogram in other.histograms.items():
            self.histograms[name].update(histogram)

    def share(self, name: str) -> float:
        return self.sums[name] / self.sums["runs"]

    def error(self, name: str) -> float:
        """The Monte Carlo standard error of a share."""
        return float(np.sqrt(self.share(name) * (1 - self.share(name)) / self.sums["runs"]))

    def mean(self, name: str) -> float:
        return self.sums[name] / self.histograms[name].total()

    def quantiles(self, name: str, levels: Sequence[float]) -> list[float]:
        values, counts = np.array(sorted(self.histograms[name].items())).T
        cumulative = np.cumsum(counts)
        return [float(values[np.searchsorted(cumulative, level * cumulative[-1])]) for level in levels]

    def to_json(self) -> dict[str, Any]:
        return {"sums": self.sums, "histograms": {name: [*h.items()] for name, h in self.histograms.items()}}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Tally":
        tally = cls()
        tally.add(cls(stored["sums"], {name: Counter(dict(h)) for name, h in stored["histograms"].items()}))
        return tally


def outcomes(setup: Setup, batch: Batch) -> dict[str, Floats]:
    """Each trial's contribution to each sum; NaN where a quantity does not apply."""
    test, trials = setup.design.test, np.arange(len(batch.stages))
    duration = batch.times[trials, batch.stages - 1]
    found: dict[str, Any] = {
        "runs": np.ones(len(trials)),
        "rejected": batch.rejected,
        "count_missed": batch.count_missed,
        "overtaken": batch.overtaken,
        "rule_skipped": (setup.rule_after > 0) & (batch.stages > setup.rule_after) & (batch.zone == NO_ZONE),
        "=patients": batch.scores.patients[trials, batch.stages],
        "=duration": duration,
        "=accrual_duration": np.minimum(batch.accrual_end, duration),
        "=extension": np.where(batch.zone == NO_ZONE, np.nan, batch.extension),
    }
    for e in range(len(test.model.endpoints)):
        found[f"=events {e}"] = batch.scores.events[trials, batch.stages, e]
    sparse = np.diff(batch.scores.events, axis=1).min(axis=2) < test.min_events
    for stage in range(len(setup.plan.looks)):
        reached, last = batch.stages > stage, batch.stages == stage + 1
        found[f"reached {stage}"], found[f"sparse {stage}"] = reached, reached & sparse[:, stage]
        found[f"rejected {stage}"], found[f"futile {stage}"] = last & batch.rejected, last & batch.futile
        found[f"time {stage}"] = reached * batch.times[:, stage]
    found["sparse"] = np.any([found[f"sparse {stage}"] for stage in range(sparse.shape[1])], axis=0)
    return found | {f"zone {name}": batch.zone == zone for zone, name in enumerate(ZONES)}


def tally_of(batches: Iterable[dict[str, Floats]]) -> Tally:
    """A name that starts with "=" is a quantity, and gets a histogram."""
    listed, tally = list(batches), Tally()
    for name in listed[0]:
        values = np.concatenate([batch[name] for batch in listed]).astype(float)
        values = values[~np.isnan(values)]
        tally.sums[name.removeprefix("=")] = float(values.sum())
        if name.startswith("=") and len(values):
            distinct, counts = np.unique(_rounded(values), return_counts=True)
            tally.histograms[name[1:]] = Counter(dict(zip(distinct.tolist(), counts.tolist(), strict=True)))
    return tally


def _rounded(values: Floats) -> Floats:
    """To four significant digits."""
    places = _DIGITS - 1 - np.floor(np.log10(np.maximum(values, 1e-12)))
    finer, coarser = 10 ** np.maximum(places, 0), 10 ** np.maximum(-places, 0)
    return np.asarray(np.round(values * finer / coarser) * coarser / finer)


class Rejections(NamedTuple):
    """The trials that rejected: the stage at which each did, and its cumulative figures by stage."""

    stages: Ints
    score: Floats
    covariance: Floats

    @classmethod
    def of(cls, batch: Batch) -> "Rejections":
        trials = np.flatnonzero(batch.rejected)
        return cls(batch.stages[trials], batch.scores.score[trials, 1:], batch.scores.covariance[trials, 1:])


def claims_of(design: Design, batches: Iterable[Rejections]) -> Tally:
    """Closed testing at the stage where each trial stopped. Only one that rejected can name an endpoint."""
    stages, score, covariance = map(np.concatenate, zip(*batches, strict=True))
    tally, endpoints = Tally(), len(design.test.model.endpoints)
    for stage in np.unique(stages):
        own = stages == stage
        tests = intersections(design.bounds, endpoints, score[own, :stage], covariance[own, :stage])
        for e in range(endpoints):
            named, fewer = claimed(tests, e)[:, -1], (score[own, stage - 1, e::endpoints] < 0).all(axis=1)
            tally.sums[f"claimed {e}"] += int(named.sum())
            tally.sums[f"claimed fewer {e}"] += int((named & fewer).sum())
    return tally
