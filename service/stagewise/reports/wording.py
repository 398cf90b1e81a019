"""The result in plain words. Nothing here may call a rejection a benefit, or a component an ordinary effect."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from stagewise import stats
from stagewise.reports.formats import ratio
from stagewise.schemas.analysis import StageResult
from stagewise.schemas.description import Description, EndpointDescription, EndpointOnArm
from stagewise.schemas.inference import ComponentDirection, EndpointClaim, direction_of

_AMOUNTS = {"fewer_events": "fewer", "more_events": "more", "none": "as many"}


class Passage(NamedTuple):
    headline: str
    text: str


def decision(design: stats.Design, stages: Sequence[StageResult]) -> Passage:
    stage, alpha = stages[-1], f"{design.sequential.alpha * 100:g}%"
    if stage.decision == "reject":
        first = next(s.number for s in stages if s.decision == "reject")
        claimed = " and for ".join(_claim(design.test.model, c) for c in stage.endpoints if c.rejected)
        where = f"is shown for {claimed}" if claimed else "cannot be pinned on any one endpoint"
        return Passage(
            "The arms differ.",
            f"The hypothesis of no difference was rejected at stage {first}, with the type I error held at {alpha}. "
            f"The difference {where}. The test has no direction: a rejection alone does not mean a benefit.",
        )
    if stage.decision == "stop_for_futility":
        force = (
            "It is binding: the trial must stop."
            if design.sequential.binding
            else "It is not binding: the committee may let the trial go on."
        )
        return Passage(
            "Stop for futility.", f"The evidence of a difference is below the futility bound. {force}"
        )
    if stage.decision == "not_rejected":
        return Passage(
            "No difference was shown.",
            f"The last stage did not reach its bound, at a type I error of {alpha}. That does not show the arms to "
            "be alike.",
        )
    return Passage(
        "The trial continues.",
        f"Stage {stage.number} of {design.sequential.stages} did not reach its bound for rejection, and no futility "
        "bound stops the trial. No difference between the arms has been shown so far.",
    )


def _claim(model: stats.Model, claim: EndpointClaim) -> str:
    """With more than two arms the claim is that some of them differ, and no arm can be named."""
    if len(claim.directions) > 1:
        return f"{claim.endpoint} (between some of the arms)"
    (found,) = claim.directions
    given = "among patients in the same state, " if _depends_on_state(model, claim.endpoint) else ""
    return f"{claim.endpoint} ({given}{_AMOUNTS[found.direction]} events on {found.arm})"


def _depends_on_state(model: stats.Model, endpoint: str) -> bool:
    return model.depends_on_state(model.endpoints.index(endpoint))


def component(model: stats.Model, direction: ComponentDirection) -> str:
    amount, name = _AMOUNTS[direction.direction], direction.endpoint
    found = f"events {'as' if direction.direction == 'none' else 'than'} expected on {direction.arm}."
    if _depends_on_state(model, name):
        return f"Among patients in the same state, {amount} {found} This is not the ordinary {name} effect."
    return f"{amount.capitalize()} {found}"


def ordinary(model: stats.Model, endpoint: EndpointDescription, arm: EndpointOnArm) -> str:
    name, control = endpoint.endpoint, endpoint.arms[0].arm
    if arm.interval is None:
        return f"No hazard ratio can be estimated for {arm.arm}."
    if arm.interval[0] <= 1 <= arm.interval[1]:
        return f"No clear difference in {name} between {arm.arm} and {control}."
    states = {model.states[state].lower() for state in model.endpoint_states[model.endpoints.index(name)]}
    if states <= {"dead", "death", "died"}:
        longer, shorter = (arm.arm, control) if arm.interval[1] < 1 else (control, arm.arm)
        return f"In these data, patients lived longer on {longer} than on {shorter}."
    when = "later" if arm.interval[1] < 1 else "sooner"
    return f"In these data, {name} events came {when} on {arm.arm} than on {control}."


def opposed(
    model: stats.Model, claims: Sequence[EndpointClaim], description: Description
) -> Iterator[Passage]:
    """Where a component and the ordinary score have opposite signs, a reader could take one for the other."""
    for claim, endpoint in zip(claims, description.endpoints, strict=True):
        name = claim.endpoint
        if endpoint.log_rank is None or not _depends_on_state(model, name):
            continue
        for found, arm, score in zip(
            claim.directions, endpoint.arms[1:], endpoint.log_rank.score, strict=True
        ):
            if arm.interval and {found.direction, direction_of(score)} == {"fewer_events", "more_events"}:
                yield Passage(
                    f"{ordinary(model, endpoint, arm)} The test's {name} component is not the effect on {name}.",
                    f"From entry and over all patients, the descriptive hazard ratio is {ratio(arm)}. The component "
                    "points the other way, but it compares only patients who are in the same state. It leaves out "
                    "all that a treatment does by changing who gets to that state.",
                )
