"""The design: what the protocol fixes."""

from typing import Annotated, Literal

from pydantic import Discriminator, Field, Tag

from stagewise.moved import keep_moved_names
from stagewise.schemas.calendar import TimeUnit
from stagewise.schemas.common import Breaks, Count, Name, Payload
from stagewise.schemas.sequential import SequentialDesign
from stagewise.terms import Hits, Ties, UnknownState

Preset = Literal["illness_death", "single_event", "efficacy_toxicity"]


class StateModel(Payload):
    states: list[Name] = Field(min_length=2, max_length=1000)
    """Patients start in the first, unless given an `initial_state`."""
    transitions: list[tuple[Name, Name]] = Field(min_length=1, max_length=10_000)
    """Pairs of from and to. Loops are allowed."""
    endpoints: dict[Name, Annotated[list[Name], Field(min_length=1, max_length=1000)]] = Field(min_length=1)
    """Each endpoint is the time until a patient enters one of its states."""


ModelChoice = Annotated[
    Annotated[Preset, Tag("<preset>")] | Annotated[StateModel, Tag("<object>")],
    Discriminator(lambda value: "<preset>" if isinstance(value, str) else "<object>"),
]


class OnTransition(Payload):
    source: Name = Field(alias="from")
    to: Name


class TransitionWeight(OnTransition):
    """Fleming-Harrington (`rho`, `gamma`; out of the first state only) or stepwise (`breaks`, `values`)."""

    rho: float | None = Field(None, strict=True, ge=0, le=20)
    gamma: float | None = Field(None, strict=True, ge=0, le=20)
    breaks: Breaks | None = None
    """Times since entry at which the next value takes over."""
    values: list[Annotated[float, Field(strict=True, ge=0, le=1000)]] | None = None
    """One more than there are breaks."""


class LogRankOptions(Payload):
    hits: Hits = "first"
    """Count only a patient's first entry into an endpoint's states, or every entry."""
    ties: Ties = "breslow"
    min_events: Count = 5
    """The fewest new events for each endpoint that a stage should have."""
    unknown_state: UnknownState = "censor"
    """What happens after a patient's `state_known_until`."""
    weights: list[TransitionWeight] = []


class Design(SequentialDesign):
    model: ModelChoice = "illness_death"
    arms: list[Name] = Field(["control", "experimental"], min_length=2)
    """The first is the control."""
    time_unit: TimeUnit
    """The unit of every time and rate that is given as a number."""
    test: LogRankOptions = LogRankOptions()


keep_moved_names(__name__)
