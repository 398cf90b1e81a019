"""A review: a recorded look at the arms that describes them and tests nothing."""

from typing import Literal

from stagewise.schemas.common import Caution, Flag, Moment, Payload, Reason, Result
from stagewise.schemas.trials import Signed


class ReviewRequest(Payload):
    cutoff: Moment
    reason: Reason
    """The closed reports will show it. Blinded roles do not see it."""
    dry_run: Flag = False
    """Run the checks and give pooled counts. Record nothing, and show no arm."""


class ArmCounts(Result):
    arm: str
    patients: int
    events: dict[str, int]
    """By endpoint, as the design's test counts them."""
    events_reported: dict[str, int]
    """With those that `unknown_state` leaves out, because they came after a patient's `state_known_until`."""
    states: dict[str, int]
    """The patients by their last reported state at the cut-off. Every reported death is here."""


class PooledCounts(Result):
    cutoff: Moment
    patients: int
    events: dict[str, int]
    """By endpoint, as the design's test counts them."""
    warnings: list[Caution]


class ReviewCounts(PooledCounts):
    arms: list[ArmCounts]


class ReviewPreview(PooledCounts):
    """The answer to a dry run."""

    dry_run: Literal[True] = True
    number: int
    freezes_plan: bool
    """Whether this review would look past the last stage, and so bar a change of plan."""


class Review(ReviewCounts, Signed):
    number: int
    after_stage: int
    """The stages that stood when it was recorded: 0 before the first."""
    reason: str
    software_version: str
    data_hash: str
    """SHA-256 of the patient versions and arms in the cut."""
    freezes_plan: bool
    """Whether it has looked past the last stage that stands now. Only this field can change."""
