"""Reading a stored chunk. A simulation that runs across an upgrade may hold chunks in the first format."""

from collections.abc import Iterable
from typing import Any

from stagewise.stats.planning.recalculation import ZONES
from stagewise.stats.simulation.setup import Setup
from stagewise.stats.simulation.tally import Tally


def read_chunk(stored: dict[str, Any], setup: Setup) -> Tally:
    return Tally.from_json(_from_first_format(stored, setup) if "sums" in stored else stored)


def _from_first_format(stored: dict[str, Any], setup: Setup) -> dict[str, Any]:
    """It kept sums and histograms by name, and left out the claims of a chunk in which no trial rejected."""
    sums = stored["sums"]
    stages, endpoints = range(len(setup.plan.looks)), range(len(setup.design.test.model.endpoints))

    def each(name: str, among: Iterable[object]) -> list[float]:
        return [sums[f"{name} {one}"] for one in among]

    def histogram(name: str) -> dict[str, Any]:
        pairs = sorted(stored["histograms"].get(name, []))
        return {"total": sums[name], "values": [v for v, _ in pairs], "counts": [n for _, n in pairs]}

    return {
        **{name: sums[name] for name in ("runs", "count_missed", "overtaken", "rule_skipped")},
        **{name: each(name, stages) for name in ("reached", "rejected", "futile", "sparse")},
        **{name: histogram(name) for name in ("patients", "duration", "accrual_duration", "extension")},
        "total_time": each("time", stages),
        "claimed": [sums.get(f"claimed {e}", 0) for e in endpoints],
        "claimed_fewer": [sums.get(f"claimed fewer {e}", 0) for e in endpoints],
        "zones": each("zone", ZONES),
        "any_sparse": sums["sparse"],
        "events": [histogram(f"events {e}") for e in endpoints],
    }
