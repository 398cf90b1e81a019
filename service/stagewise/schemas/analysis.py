"""A stage's result, and the stateless analysis."""

import numpy as np
from pydantic import Field

from stagewise import stats
from stagewise.errors import invalid
from stagewise.schemas.calendar import Calendar, tick
from stagewise.schemas.common import Caution, Moment, Payload, Result, cautions
from stagewise.schemas.design import Design, to_design
from stagewise.schemas.inference import (
    ComponentDirection,
    EndpointClaim,
    IntersectionTest,
    RejectionRegion,
    component_direction,
    endpoint_claims,
    intersection_tests,
    rejection_region,
)
from stagewise.schemas.patients import Cohort, Patient, to_cohort
from stagewise.settings import Limits
from stagewise.stats.sequential.decisions import Decision


class AnalysisRequest(Payload):
    design: Design
    patients: list[Patient] = Field(min_length=1)
    cutoffs: list[Moment] | None = Field(None, min_length=1)
    """One for each stage so far, rising. Omitted: one stage, on all the data."""


class UnknownStateCount(Result):
    patients: int
    later_events: int


class StageResult(Result):
    number: int
    cutoff: Moment | None
    patients: int
    events: dict[str, int]
    """By endpoint, cumulative, arms pooled."""
    components: list[str]
    """The labels of the score's entries: by non-control arm, then endpoint."""
    score: list[float]
    """Observed less expected events, cumulative and unscaled."""
    covariance: list[list[float]]
    score_increment: list[float]
    covariance_increment: list[list[float]]
    statistic: float
    """Of this stage's increment alone; chi-square under the null."""
    df: int
    p_value: float
    """Of this stage alone. The decision rests on `combined_statistic`."""
    log_p_value: float
    """Finite even where `p_value` underflows to 0."""
    combined_statistic: float
    """The combined z-score (inverse normal) or the product of the p-values (Fisher)."""
    critical_value: float | None
    conditional_error: float
    """The probability under the null of rejecting, given the stages so far; 1 or 0 once that is settled."""
    decision: Decision
    """`reject` says that the arms differ, in any direction."""
    directions: list[ComponentDirection]
    endpoints: list[EndpointClaim]
    """On which endpoints the arms are shown to differ, with the familywise error held at alpha."""
    intersections: list[IntersectionTest]
    repeated_p_value: float | None
    """The smallest alpha at which a design of this family would reject with this `combined_statistic`."""
    repeated_p_value_reason: str | None
    """Why there is none."""
    overall_p_value: float | None
    """Once the design has stopped, by the stagewise ordering. Both p-values are for all endpoints together."""
    overall_p_value_reason: str | None
    rejection_region: RejectionRegion
    unknown_state: UnknownStateCount
    """The patients and events in the cut that lie beyond a `state_known_until`."""
    warnings: list[Caution]

    @property
    def tick(self) -> float:
        """The cut-off on the trial's calendar."""
        return float("inf") if self.cutoff is None else tick(self.cutoff)

    def as_score(self) -> stats.Score:
        return stats.Score(np.array(self.score), np.array(self.covariance), np.array([*self.events.values()]))


class Analysis(Result):
    stages: list[StageResult]


def stage_result(design: stats.Design, cohort: Cohort, cutoff: float, stage: stats.Stage) -> StageResult:
    test, score = design.test, stage.cumulative.score.tolist()
    warnings = cautions(stage.warnings) + cohort.warnings(cutoff)
    if np.isinf(cutoff) and design.sequential.stages > 1:
        message = (
            f"With no cut-offs, all the data form stage 1 of {design.sequential.stages} and meet its bound. "
            "For a fixed-sample test, set `stages` to 1."
        )
        warnings.append(Caution(code="first_stage_only", message=message))
    return StageResult(
        number=stage.number,
        cutoff=cohort.calendar.moment(cutoff) if np.isfinite(cutoff) else None,
        patients=stage.patients,
        events=dict(zip(test.model.endpoints, stage.cumulative.events.tolist(), strict=True)),
        components=[f"{arm}: {endpoint}" for arm, endpoint in test.components],
        score=score,
        covariance=stage.cumulative.covariance.tolist(),
        score_increment=stage.increment.score.tolist(),
        covariance_increment=stage.increment.covariance.tolist(),
        statistic=stage.statistic,
        df=test.df,
        p_value=float(np.exp(stage.log_p)),
        log_p_value=stage.log_p,
        combined_statistic=stage.combined_statistic,
        critical_value=stage.critical_value,
        conditional_error=stage.conditional_error,
        decision=stage.decision,
        directions=[
            component_direction(test, *pair, value)
            for pair, value in zip(test.components, score, strict=True)
        ],
        endpoints=endpoint_claims(test, stage),
        intersections=intersection_tests(design, stage),
        repeated_p_value=stage.repeated_p.value,
        repeated_p_value_reason=stage.repeated_p.reason,
        overall_p_value=stage.overall_p.value,
        overall_p_value_reason=stage.overall_p.reason,
        rejection_region=rejection_region(stage),
        unknown_state=UnknownStateCount(
            patients=stage.unknown_state_patients, later_events=stage.unknown_state_events
        ),
        warnings=warnings,
    )


def to_cutoffs(request: AnalysisRequest, design: stats.Design, calendar: Calendar) -> list[float]:
    if request.cutoffs is None:
        return [np.inf]
    stages = design.sequential.stages
    if len(request.cutoffs) > stages:
        raise invalid("/cutoffs", f"The design has {stages} stage(s). Give at most that many cut-offs.")
    cutoffs = [calendar.tick(cutoff, f"/cutoffs/{i}") for i, cutoff in enumerate(request.cutoffs)]
    for i in range(1, len(cutoffs)):
        if cutoffs[i] <= cutoffs[i - 1]:
            raise invalid(f"/cutoffs/{i}", "Each cut-off must be later than the one before.")
    return cutoffs


def analysed(request: AnalysisRequest, limits: Limits) -> tuple[stats.Design, Cohort, list[StageResult]]:
    design = to_design(request.design, limits)
    cohort = to_cohort(request.patients, design.test, request.design.time_unit, limits)
    cutoffs = to_cutoffs(request, design, cohort.calendar)
    stages = zip(cutoffs, stats.analyse(design, cohort.histories, cutoffs), strict=True)
    return design, cohort, [stage_result(design, cohort, *pair) for pair in stages]


def run_analysis(request: AnalysisRequest, limits: Limits) -> Analysis:
    return Analysis(stages=analysed(request, limits)[2])
