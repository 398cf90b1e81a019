"""Simulations: the request, the result, and one trial to download."""

from datetime import datetime
from typing import Literal

from pydantic import Field

from stagewise.moved import keep_moved_names
from stagewise.schemas.assumptions import Assumptions
from stagewise.schemas.common import Caution, Result
from stagewise.schemas.plan import Rule
from stagewise.schemas.power import PowerRequest
from stagewise.terms import Zone

SimulationStatus = Literal["queued", "running", "done", "failed", "cancelled"]


class SimulationRequest(PowerRequest):
    runs: int = Field(10_000, strict=True, ge=1)
    seed: int = Field(strict=True, ge=0, lt=2**63)
    true_assumptions: Assumptions | None = None
    """What generates the patients, if not `assumptions`. Those then only shape the rule's estimates."""
    true_clock: Literal["since_entry", "since_transition"] = "since_entry"
    """With `since_transition` the true hazards restart at each transition, against the method's assumption."""
    rule: Rule | None = None
    """Applied to each trial at one interim look, under that trial's own estimates."""
    rule_after_stage: int | None = Field(None, strict=True, ge=1)
    """Omitted: the last interim look at which the rule can act."""


class Spread(Result):
    """Over the trials, at their end. Quantiles have four significant digits."""

    mean: float
    quantiles: dict[str, float]


class SimulatedStage(Result):
    """Shares of all the trials."""

    number: int
    reached: float
    reject_probability: float
    futility_probability: float
    sparse: float
    """With fewer new events than `min_events`. Such a stage is analysed all the same."""
    mean_time: float | None
    """Among the trials that reached it."""


class EndpointPower(Result):
    """By closed testing, at the stage where each trial stopped."""

    power: float
    """The share of trials that rejected this endpoint's hypothesis: in either direction under `difference`, and
    in the experimental arm's favour under `benefit`."""
    standard_error: float
    with_fewer_events: float
    """The share that did so with fewer events than expected (a negative score) on every non-control arm. Under
    `benefit`, read `power`: this nearly equals it, or is nearly 0 for a good endpoint, where more events are better."""


class SimulationResult(Result):
    runs: int
    seed: int
    software_version: str
    rejection_rate: float
    standard_error: float
    """The Monte Carlo error of the rejection rate."""
    endpoints: dict[str, EndpointPower]
    mean_accrual_duration: float
    stages: list[SimulatedStage]
    sparse_rate: float
    """The share of trials with a sparse stage."""
    patients: Spread
    events: dict[str, Spread]
    accrual_duration: Spread
    duration: Spread
    rule_after_stage: int | None
    zones: dict[Zone, float] | None
    """Shares of all the trials; the others had stopped."""
    extension: Spread | None
    warnings: list[Caution]


class SimulationJob(Result):
    id: str
    status: SimulationStatus
    progress: float
    """From 0 to 1."""
    created_at: datetime
    result: SimulationResult | None
    error: str | None


keep_moved_names(__name__)
