"""One stage of a trial: cut, score, subtract the recorded figures, combine and decide."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress, pairwise

import numpy as np

from stagewise.errors import invalid
from stagewise.stats.arrays import Floats, Ints
from stagewise.stats.cautions import Caution
from stagewise.stats.chi_square import MAX_LOG_P
from stagewise.stats.histories import Cut, Histories, cut
from stagewise.stats.score import LogRank, Score, log_rank_score
from stagewise.stats.sequential.boundaries import Bounds, Sequential, boundaries
from stagewise.stats.sequential.closed import Intersection, claimed, first_stage, intersections
from stagewise.stats.sequential.decisions import conditional_error, decide
from stagewise.stats.sequential.p_values import PValue, overall_p_value, repeated_p_value
from stagewise.stats.sequential.region import rejection_region
from stagewise.stats.stage_tests.base import Region, increments_from_start
from stagewise.terms import Decision

# Below this many patients an arm, the test's level is noticeably above alpha.
SMALL_ARM = 100


@dataclass(frozen=True)
class Design:
    test: LogRank
    sequential: Sequential

    def __post_init__(self) -> None:
        if not isinstance(self.test, LogRank) or not isinstance(self.sequential, Sequential):
            raise invalid("", "Give Design(LogRank(model), Sequential(combination)), in that order.")

    @property
    def bounds(self) -> Bounds:
        return boundaries(self.sequential)


@dataclass(frozen=True)
class Claim:
    """The stage at which closed testing rejected an endpoint's hypothesis, and its cumulative score by non-control
    arm at that stage. With no rejection, `stage` is None and the score is the latest."""

    stage: int | None
    score: Floats


@dataclass(frozen=True)
class Stage:
    number: int
    patients: int
    cumulative: Score
    increment: Score
    statistic: float
    log_p: float
    combined_statistic: float
    critical_value: float | None
    conditional_error: float
    decision: Decision
    repeated_p: PValue
    overall_p: PValue
    claims: tuple[Claim, ...]
    intersections: tuple[Intersection, ...]
    region: Region
    unknown_state_patients: int
    unknown_state_events: int
    warnings: tuple[Caution, ...]


def analyse(design: Design, histories: Histories, cutoffs: Sequence[float] = (np.inf,)) -> list[Stage]:
    """The stages at rising `cutoffs` on the trial's calendar; by default one stage on all the data."""
    if any(not a < b for a, b in pairwise(cutoffs)):
        raise invalid("/cutoffs", "Each cut-off must be later than the one before.")
    stages: list[Stage] = []
    for cutoff in cutoffs:
        stages.append(analyse_stage(design, histories, cutoff, [stage.cumulative for stage in stages]))
    return stages


def analyse_stage(design: Design, histories: Histories, cutoff: float, recorded: Sequence[Score]) -> Stage:
    """`recorded` holds the earlier stages' figures as they were stored. They are never computed again,
    so late reports and corrections flow into this stage's increment."""
    test, bounds = design.test, design.bounds
    if len(recorded) >= design.sequential.stages:
        raise invalid(
            "/cutoffs",
            f"The design has {design.sequential.stages} stage(s). Give at most that many cut-offs.",
        )
    if any(earlier.score.shape != (test.df,) for earlier in recorded):
        raise invalid(
            "", "An earlier stage has other components. Give each stage's `cumulative` under this design."
        )
    known = cut(histories, cutoff, test.unknown_state)
    scores = [*recorded, log_rank_score(test, known.histories)]
    score, covariance = np.array([s.score for s in scores]), np.array([s.covariance for s in scores])
    new_events = np.diff([s.events for s in scores], axis=0, prepend=0)[-1]
    added = increments_from_start(score, covariance)
    increment = Score(added.score[-1], added.covariance[-1], new_events)
    tests = intersections(bounds, len(test.model.endpoints), score, covariance, test.stage_test)
    claims = _claims(tests, score, len(test.model.endpoints))
    log_p, rank = tests[-1].log_p.tolist(), int(tests[-1].rank[-1])
    decision = decide(bounds, log_p)
    return Stage(
        number=len(scores),
        patients=len(known.histories),
        cumulative=scores[-1],
        increment=increment,
        statistic=float(tests[-1].statistic[-1]),
        log_p=log_p[-1],
        combined_statistic=float(bounds.combination.statistic(bounds.combination.evidence(log_p))[-1]),
        critical_value=bounds.critical_values[len(recorded)],
        conditional_error=conditional_error(bounds, log_p),
        decision=decision,
        repeated_p=repeated_p_value(bounds, log_p),
        overall_p=overall_p_value(bounds, log_p),
        claims=claims,
        intersections=tuple(tests),
        region=rejection_region(bounds, log_p[:-1], test.stage_test, added.at(-1)),
        unknown_state_patients=known.unknown_state_patients,
        unknown_state_events=known.unknown_state_events,
        warnings=(
            *sparse_warnings(test, new_events, len(scores)),
            *_information_warnings(test, rank, log_p[-1]),
            *_data_warnings(test, known),
            *_decision_warnings(bounds, log_p, decision),
            *_reversal_warnings(test, added.score, added.covariance),
        ),
    )


def _claims(tests: Sequence[Intersection], score: Floats, endpoints: int) -> tuple[Claim, ...]:
    stages = [first_stage(claimed(tests, endpoint)) for endpoint in range(endpoints)]
    return tuple(
        Claim(stage, score[(stage or len(score)) - 1, e::endpoints]) for e, stage in enumerate(stages)
    )


def sparse_warnings(test: LogRank, new_events: Ints | Floats, number: int) -> Iterator[Caution]:
    events = zip(test.model.endpoints, new_events, strict=True)
    few = [f"{count:.3g} for {name}" for name, count in events if max(count, 0) < test.min_events]
    if few:
        yield Caution(
            "sparse_stage",
            f"Stage {number} has fewer new events than min_events ({test.min_events}): {', '.join(few)}. "
            "With so few, the p-value can be far too small.",
        )


def small_trial_warnings(patients_per_arm: Ints | Floats) -> Iterator[Caution]:
    if patients_per_arm.min() < SMALL_ARM:
        yield Caution(
            "small_trial",
            f"An arm has fewer than {SMALL_ARM} patients. The test is slightly liberal in small trials: "
            "at alpha 5%, about 6.0% with 25 an arm and 5.5% with 50.",
        )


def _information_warnings(test: LogRank, rank: int, log_p: float) -> Iterator[Caution]:
    if rank == 0:
        yield Caution("no_information", "The stage holds no information on the arms, so its statistic is 0.")
    elif rank < test.df:
        yield Caution(
            "singular_covariance",
            f"The covariance increment has rank {rank} of {test.df}. Only its clearly positive directions "
            "were inverted, and the degrees of freedom were kept.",
        )
    if log_p >= MAX_LOG_P:
        yield Caution("p_value_capped", "The p-value was capped at 1 - 1e-12 to keep the combination finite.")


def _data_warnings(test: LogRank, known: Cut) -> Iterator[Caution]:
    sizes = np.bincount(known.histories.arm, minlength=len(test.arms))
    if empty := [arm for arm, size in zip(test.arms, sizes, strict=True) if size == 0]:
        yield Caution("empty_arm", f"The cut holds no patient of: {', '.join(empty)}.")
    yield from small_trial_warnings(sizes)
    if known.unknown_state_patients:
        rule = "censored there, which leaves out" if test.unknown_state == "censor" else "carried forward to"
        yield Caution(
            "unknown_state",
            f"The state of {known.unknown_state_patients} patient(s) is unknown before their last contact. "
            f"They were {rule} {known.unknown_state_events} later event(s).",
        )


def _decision_warnings(bounds: Bounds, log_p: list[float], decision: Decision) -> Iterator[Caution]:
    earlier = decide(bounds, log_p[:-1]) if len(log_p) > 1 else "continue"
    if earlier != "continue":
        yield Caution("after_stop", f"The decision at the stage before this one was '{earlier}'.")
    if decision == "reject":
        yield Caution(
            "no_direction",
            "A rejection says that the arms differ, not that a treatment is better. "
            "Read the direction of each component.",
        )


def _reversal_warnings(test: LogRank, score: Floats, covariance: Floats) -> Iterator[Caution]:
    """Each stage's p-value is blind to the sign, so opposite effects add up where the scores cancel."""
    clear = score**2 > np.maximum(covariance.diagonal(axis1=1, axis2=2), 1e-9) * 1.96**2
    both = (clear & (score < 0)).any(axis=0) & (clear & (score > 0)).any(axis=0)
    if both.any():
        names = "; ".join(
            f"{arm}: {endpoint}" for arm, endpoint in compress(test.components, np.asarray(both))
        )
        yield Caution(
            "direction_reversed",
            f"The stages point clearly in opposite directions for {names}. Both count as evidence that the arms "
            "differ, so no one direction sums up the result.",
        )
