"""The words that follow from a design's options, for the reports and the command line. None depends on a result."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from stagewise import stats
from stagewise.schemas.description import EndpointDescription
from stagewise.stats.claims.procedure import Procedure
from stagewise.terms import Alternative, Correction, Decision, Method, UnknownState


class Aim(NamedTuple):
    """What a rejection shows. Only a one-sided test may speak of a benefit."""

    finding: str
    sides: str
    shown: str
    caveat: str
    direction: str
    bound: str


class Scale(NamedTuple):
    """How the stages are combined, and which side of its bound rejects."""

    name: str
    statistic: str
    rejects: str
    axis: str


AIMS: dict[Alternative, Aim] = {
    "difference": Aim(
        finding="difference",
        sides="two-sided",
        shown="The arms differ.",
        caveat="The test has no direction: a rejection alone does not mean a benefit.",
        direction="in any direction",
        bound="rejection bound",
    ),
    "benefit": Aim(
        finding="benefit",
        sides="one-sided",
        shown="A benefit is shown.",
        caveat="A benefit on one endpoint does not rule out harm on another.",
        direction="in favour of the experimental arm",
        bound="efficacy bound",
    ),
}
SCALES: dict[Method, Scale] = {
    "inverse_normal": Scale("inverse normal combination", "Combined z-score", "above", "Combined z-score"),
    "fisher": Scale("Fisher's product", "Product of p-values", "below", "-log10 of the product of p-values"),
}
AFTER_UNKNOWN: dict[UnknownState, str] = {
    "censor": "that the test leaves out",
    "carry_forward": "that the test counts",
    "separate": "that the test counts only if final, as death is, and only for endpoints such as OS",
}
_UNKNOWN_RULES: dict[UnknownState, str] = {
    "censor": "Censored at the last assessment",
    "carry_forward": "The last known state is carried forward",
    "separate": "Followed in risk sets of their own for endpoints of final states, such as death, and censored for the "
    "others",
}
_CORRECTIONS: dict[Correction, str] = {
    "deleted": "patient deleted",
    "arm": "arm changed",
    "stratum": "stratum changed",
    "entry": "entry changed",
    "initial_state": "initial state changed",
    "event_withdrawn": "event withdrawn",
    "event_moved": "event moved",
    "follow_up_shortened": "follow-up shortened",
}

_DEATH = re.compile(r"\b(dead|death|died|deceased)\b")
_OR_ELSE = re.compile(r"\b(or|not)\b|[/|+&]")


def is_death(state: str) -> bool:
    """By its name, since a model says only that a state is final."""
    words = state.lower().replace("_", " ")
    return bool(_DEATH.search(words)) and not _OR_ELSE.search(words)


def _are_all_deaths(states: Iterable[str], competing: Iterable[str]) -> bool:
    return all(map(is_death, states)) and not any(map(is_death, competing))


def events(model: stats.Model, endpoint: str, otherwise: str = "") -> str:
    """Such as "deaths" or "PFS events"."""
    inside = model.endpoint_states[model.endpoints.index(endpoint)]
    named = ([model.states[state] for state in part] for part in (inside, model.absorbing - inside))
    return "deaths" if _are_all_deaths(*named) else otherwise or f"{endpoint} events"


def events_heading(model: stats.Model, endpoint: str) -> str:
    """An endpoint's own name keeps its case."""
    return "Deaths" if (noun := events(model, endpoint)) == "deaths" else noun


def events_of(endpoint: EndpointDescription) -> str:
    return "deaths" if _are_all_deaths(endpoint.states, endpoint.competing_states) else "events"


def competing_events(endpoint: EndpointDescription) -> str:
    return "competing deaths" if all(map(is_death, endpoint.competing_states)) else "competing events"


def binding(design: stats.Design) -> str:
    return "binding" if design.sequential.binding else "not binding"


def outcome(design: stats.Design, decision: Decision) -> str:
    """Which bound has been crossed. What follows from that is the committee's to recommend."""
    return {
        "continue": "no bound crossed",
        "reject": f"{aim(design).bound} crossed",
        "stop_for_futility": f"futility bound crossed ({binding(design)})",
        "not_rejected": "final bound not crossed",
    }[decision]


def futility(design: stats.Design) -> str:
    sequential = design.sequential
    if sequential.futility_binding is None:
        return "The design has none."
    whose = "the joint test's" if design.claims else "the"
    which = "p-value of that stage alone" if sequential.combination.method == "fisher" else "combined p-value"
    bounds = ", or ".join(f"{p:g} at stage {n}" for n, p in enumerate(sequential.futility, 1) if p < 1)
    force = "holds only if they are obeyed" if sequential.binding else "holds whether or not they are obeyed"
    return (
        f"{binding(design).capitalize()}: the type I error {force}. "
        f"One is crossed when {whose} {which} is above {bounds}."
    )


def aim(design: stats.Design) -> Aim:
    return AIMS[design.test.alternative]


def scale(design: stats.Design) -> Scale:
    return SCALES[design.sequential.combination.method]


def level(design: stats.Design) -> str:
    return f"{aim(design).sides} {design.sequential.alpha * 100:g}%"


def corrections(counts: Mapping[Correction, int]) -> str:
    return "; ".join(f"{words}: {counts[kind]}" for kind, words in _CORRECTIONS.items() if counts.get(kind))


def weights(by_endpoint: Mapping[str, float]) -> str:
    return ", ".join(f"{name} {weight:.3g}" for name, weight in by_endpoint.items())


def joint_rule(test: stats.LogRank) -> str:
    """How a stage's components give one p-value."""
    if not test.is_one_sided:
        return "the chi-square test"
    if test.df == 1:
        return "the endpoint's z-score"
    if not test.endpoint_weights:
        return "Simes's rule"
    given = dict(zip(test.model.endpoints, test.endpoint_weights, strict=True))
    return f"a weighted sum of the z-scores ({weights(given)})"


def better(test: stats.LogRank) -> str:
    good = " and ".join(test.model.endpoints[e] for e in test.good_endpoints)
    if not good:
        return "Fewer events are taken to be better."
    others = ", and fewer on the others" if len(set(test.good_endpoints)) < len(test.model.endpoints) else ""
    return f"More events are taken to be better on {good}{others}."


def purpose(design: stats.Design) -> str:
    test = design.test
    sought = f"A benefit of {test.arms[1]}" if test.is_one_sided else "A difference between the arms"
    said = f"{sought}, by {joint_rule(test)}, at the {level(design)} level."
    return f"{said} {better(test)}" if test.is_one_sided else said


def claimed(procedure: Procedure) -> str:
    shares = ", ".join(
        f"{procedure.name(i)} {share * procedure.sequential.alpha * 100:.6g}%"
        + (
            f" (last look at stage {procedure.looks(i)})"
            if procedure.looks(i) < procedure.sequential.stages
            else ""
        )
        for i, share in enumerate(procedure.shares)
    )
    passed = " A claim that is shown passes its level to the next." if len(procedure.claims) > 1 else ""
    return f"One-sided levels at the start: {shares}. An endpoint has its ordinary log-rank test.{passed}"


def options(design: stats.Design, unit: str) -> dict[str, str]:
    """The test as a protocol would state it, by heading."""
    test = design.test
    compared = "Patients in the same state, at the same time since entry"
    if test.compare == "history":
        edges = ", ".join(f"{edge:.5g}" for edge in test.history_breaks)
        compared = (
            "Patients with like histories: equally long in the same state, and come to it in the same band of "
            f"time since entry (edges at {edges} {unit})"
        )
    tested = {"Tested for": purpose(design)}
    if design.procedure:
        tested = {"Claims": claimed(design.procedure), "The joint test looks for": purpose(design)}
    found = tested | {
        "Compared": f"{compared}.",
        "Patients whose state is unknown": f"{_UNKNOWN_RULES[test.unknown_state]}.",
    }
    return found | ({"Futility bounds": futility(design)} if design.sequential.stages > 1 else {})
