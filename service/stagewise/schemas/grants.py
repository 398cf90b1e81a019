"""Grants: the rights of someone who signs in through the OpenID Connect provider."""

from datetime import datetime
from typing import Annotated

from pydantic import AfterValidator, Field

from stagewise.schemas.common import Name, Payload, Result
from stagewise.schemas.keys import Expiry, Role, Scope
from stagewise.settings import checked_url


def _subject(value: str) -> str:
    if not value.isprintable() or value != value.strip():
        raise ValueError("Must be one line of visible characters, with no space at either end")
    return value


class GrantRequest(Payload):
    subject: Annotated[str, Field(min_length=1, max_length=255), AfterValidator(_subject)]
    """The provider's `sub` claim, exactly. Someone who signs in without a grant is shown theirs."""
    name: Name
    """The person or system; the audit trail shows it."""
    role: Role
    trials: Scope | None = None
    """The ids of the only trials that the subject may see. Omitted: all."""
    expires: Expiry | None = None
    """A date stands for its start, in UTC."""
    issuer: Annotated[str, Field(max_length=500), AfterValidator(checked_url)] | None = None
    """Omitted: the service's own, STAGEWISE_OIDC_ISSUER. Name another only to prepare for a change of provider."""


class Grant(Result):
    id: str
    """The `author.id` of the subject's entries in the audit trails."""
    issuer: str
    subject: str
    name: str
    role: Role
    trials: list[str] | None
    expires: datetime | None
    created_at: datetime
    revoked_at: datetime | None
    in_force: bool
    """False if it is revoked, has expired, or is for an issuer other than the service's."""
