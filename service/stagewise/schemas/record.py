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


class Verification(Result):
    valid: bool
    head: str
    """Keep this outside the database. Given as `head` later, it shows that nothing up to here was rewritten."""
    audit_entries: int
    stages_recomputed: int
    problems: list[str]
    """The first 100."""
