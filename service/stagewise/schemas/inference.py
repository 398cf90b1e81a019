"""What a stage says of each endpoint, and where its rejection boundary lies."""

from typing import Literal

import numpy as np

from stagewise import stats
from stagewise.schemas.common import Result
from stagewise.stats.sequential.closed import first_stage

Direction = Literal["fewer_events", "more_events", "none"]
AMOUNTS: dict[Direction, str] = {"fewer_events": "fewer", "more_events": "more", "none": "as many"}


class ComponentDirection(Result):
    arm: str
    endpoint: str
    direction: Direction
    """The sign of the cumulative score: events on this arm against those expected if the arms were alike."""
    reading: str


class EndpointClaim(Result):
    """By closed testing. The hypothesis is that all arms agree on every transition into the endpoint's states."""

    endpoint: str
    rejected: bool
    stage: int | None
    """The stage at which it fell."""
    direction: Direction | Literal["mixed"]
    """Of the cumulative score at that stage, or else at this one; `mixed` where the non-control arms differ."""
    directions: list[ComponentDirection]


class IntersectionTest(Result):
    """The stagewise test on some of the endpoints. An endpoint falls once every set that holds it has."""

    endpoints: list[str]
    statistic: float
    df: int
    p_value: float
    """Of this stage alone."""
    combined_statistic: float
    rejected_at: int | None
    stands_for_good: bool
    """It has crossed a binding futility bound."""


class Ellipse(Result):
    """Centred on 0, in the plane of two components of `score_increment`."""

    components: tuple[int, int]
    """Positions in `components`, counted from 0: the horizontal axis, then the vertical."""
    point: tuple[float, float]
    semi_axes: tuple[float, float]
    """The longer first."""
    angle: float
    """Of the longer axis, in degrees anticlockwise from the horizontal."""


class RejectionRegion(Result):
    """What this stage needed in order to reject, given the stages before it."""

    critical_statistic: float | None
    """It rejects when `statistic` is at least this. Null: it cannot."""
    critical_p_value: float
    half_widths: list[float]
    """How far the boundary reaches along each component. With one component, it is these two points."""
    ellipses: list[Ellipse]
    """With two components, the boundary: the stage rejects exactly when the point is on it or outside. With more,
    the boundary's shadow on each pair: a point outside any of them rejects, and one inside all of them may."""
    reason: str | None
    """Why there is no boundary to draw."""


def direction_of(score: float) -> Direction:
    return "none" if abs(score) < 1e-9 else "fewer_events" if score < 0 else "more_events"


def conditions(test: stats.LogRank, endpoint: str) -> dict[str, str]:
    """What sets an endpoint's component apart from the ordinary log-rank test, as phrases."""
    model, e = test.model, test.model.endpoints.index(endpoint)
    inside = [(a in model.endpoint_states[e], b in model.endpoint_states[e]) for a, b in model.transitions]
    found = {
        "state": model.depends_on_state(e) and "among patients in the same state",
        "weights": any(inside[w.transition] == (False, True) for w in test.weights)
        and "with the design's weights",
        "repeats": test.hits == "all" and (True, False) in inside and "counting repeated events",
    }
    return {reason: phrase for reason, phrase in found.items() if phrase}


def component_direction(test: stats.LogRank, arm: str, endpoint: str, score: float) -> ComponentDirection:
    direction, given = direction_of(score), conditions(test, endpoint).values()
    reading = (
        f"{arm} had {AMOUNTS[direction]} {endpoint} events {'as' if direction == 'none' else 'than'} expected"
    )
    if given:
        reading += f", {', '.join(given)}. This is not the ordinary {endpoint} effect"
    return ComponentDirection(arm=arm, endpoint=endpoint, direction=direction, reading=reading + ".")


def endpoint_claims(test: stats.LogRank, stage: stats.Stage) -> list[EndpointClaim]:
    claims = []
    for endpoint, claim in zip(test.model.endpoints, stage.claims, strict=True):
        by_arm = zip(test.arms[1:], claim.score, strict=True)
        directions = [component_direction(test, arm, endpoint, score) for arm, score in by_arm]
        alike = len({component.direction for component in directions}) == 1
        claims.append(
            EndpointClaim(
                endpoint=endpoint,
                rejected=claim.stage is not None,
                stage=claim.stage,
                direction=directions[0].direction if alike else "mixed",
                directions=directions,
            )
        )
    return claims


def intersection_tests(design: stats.Design, stage: stats.Stage) -> list[IntersectionTest]:
    combination = design.sequential.combination
    return [
        IntersectionTest(
            endpoints=[design.test.model.endpoints[e] for e in test.endpoints],
            statistic=test.statistic[-1],
            df=test.df,
            p_value=np.exp(test.log_p[-1]),
            combined_statistic=combination.statistic(combination.evidence(test.log_p))[-1],
            rejected_at=first_stage(test.standing.rejected),
            stands_for_good=design.sequential.binding and bool(test.standing.futile[-1]),
        )
        for test in stage.intersections
    ]


def rejection_region(stage: stats.Stage) -> RejectionRegion:
    region, score = stage.region, stage.increment.score
    return RejectionRegion(
        critical_statistic=region.statistic,
        critical_p_value=region.p_value,
        half_widths=list(region.half_widths),
        ellipses=[
            Ellipse(point=score[list(ellipse.components)].tolist(), **ellipse._asdict())
            for ellipse in region.ellipses
        ],
        reason=region.reason,
    )
