"""A simulation's truth, as the simulator takes it."""

from typing import Any

from stagewise.compute.assumptions import to_assumptions
from stagewise.schemas.simulation import Truth
from stagewise.stats.stages import Design


def truth_arguments(truth: Truth, design: Design) -> dict[str, Any]:
    """Keywords for `prepare`. Errors point into the truth, as `/true_assumptions` does."""
    given = truth.true_assumptions
    return {
        "truth": to_assumptions(given, design.test, "/true_assumptions") if given else None,
        "clock_restarts": truth.true_clock == "since_transition",
    }
