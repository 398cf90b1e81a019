"""Computation that stores nothing."""

from typing import Annotated

from stagewise.api import examples
from stagewise.api.calls import Called
from stagewise.api.guard import ALL_BUT_FEED, guarded_router, operation
from stagewise.api.parameters import example
from stagewise.schemas.analysis import Analysis, AnalysisRequest, run_analysis
from stagewise.schemas.sequential import Boundaries, SequentialDesign, compute_boundaries

router = guarded_router("", "Computation")


@router.post("/boundaries", **operation(ALL_BUT_FEED))
def boundaries(body: Annotated[SequentialDesign, example(examples.BOUNDARIES)], call: Called) -> Boundaries:
    """The critical values of a sequential design.

    They are one-sided bounds at `alpha` on the combination of the stages' p-values. Each p-value comes from a
    chi-square statistic, so the test itself has no direction.
    """
    return compute_boundaries(body, call.settings)


@router.post("/analyses", **operation(ALL_BUT_FEED))
def analyse(body: Annotated[AnalysisRequest, example(examples.ANALYSIS)], call: Called) -> Analysis:
    """The multi-state log-rank test on the patients given, one stage for each cut-off.

    A stage's p-value tests the increment in the score since the cut-off before. A negative component means
    fewer events than expected on that arm, among patients in the same state. A harmful treatment rejects too,
    so read `directions`.
    """
    return run_analysis(body, call.settings)
