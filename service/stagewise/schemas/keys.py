"""API keys and their roles."""

from datetime import UTC, date, datetime
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from stagewise.schemas.common import Name, Payload, Result

Role = Literal["admin", "statistician", "committee", "feed", "sponsor"]
UNBLINDED: tuple[Role, ...] = ("statistician", "committee")


def _instant(value: object) -> datetime:
    advice = "Write a date, or a time with its offset such as 2030-01-31T17:00:00Z"
    try:
        if isinstance(value, str) and len(value) == len("YYYY-MM-DD"):
            return datetime.combine(date.fromisoformat(value), datetime.min.time(), UTC)
        instant = datetime.fromisoformat(value) if isinstance(value, str) else value
        if isinstance(instant, datetime) and instant.tzinfo:
            return instant.astimezone(UTC)
    except (ValueError, OverflowError):
        pass
    raise ValueError(advice)


Expiry = Annotated[datetime, BeforeValidator(_instant)]
Scope = Annotated[list[Name], Field(min_length=1, max_length=1000)]


class KeyRequest(Payload):
    name: Name
    """The person or system that will hold the key; the audit trail shows it."""
    role: Role
    trials: Scope | None = None
    """The ids of the only trials that the key may see. Omitted: all."""
    expires: Expiry | None = None
    """A date stands for its start, in UTC."""


class Key(Result):
    id: str
    name: str
    role: Role
    trials: list[str] | None
    expires: datetime | None
    created_at: datetime
    revoked_at: datetime | None


class NewKey(Key):
    key: str
    """The secret. Only its hash is stored, so keep it now."""
