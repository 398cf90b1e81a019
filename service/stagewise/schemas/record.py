"""A trial's whole record, and the result of checking it."""

from typing import Literal

from stagewise.schemas.common import Payload, Result


class Export(Payload):
    """Every row of the trial's evidence and audit trail, exactly as stored."""

    format: Literal["stagewise-trial"]
    version: Literal[1]
    software_version: str
    trial_id: str
    head: str
    """The hash of the last audit entry."""
    tables: dict[str, list[dict[str, str | int | None]]]


Outcome = Literal["valid", "altered", "not_reproduced"]


class Difference(Result):
    """A field of a stage for which recomputing gives another value."""

    stage: int
    field: str
    """A JSON pointer into the stage."""
    recorded_by: str
    """The software version that the stage names."""
    figures: str | None
    """Both values. Only `stagewise verify` gives them, since the service's check reveals no result."""


class Verification(Result):
    valid: bool
    head: str
    """Keep this outside the database. Given as `head` later, it shows that nothing up to here was rewritten."""
    audit_entries: int
    stages_recomputed: int
    problems: list[str]
    """The first 100."""
    outcome: Outcome | None = None
    """`not_reproduced`: the hashes are intact, but this version does not compute what another one recorded.
    Only a head that was kept since that stage rules out a forger who rebuilt the hashes."""
    software_version: str | None = None
    """The version that made this check."""
    differences: list[Difference] = []
    """The first 100."""
    reviews_recomputed: int = 0
