"""Webhooks."""

from datetime import datetime
from typing import Literal

from pydantic import Field

from stagewise.schemas.common import Name, Payload, Result

Event = Literal["stage.recorded", "stage.voided", "look.blocked", "recommendation.released"]


class WebhookRequest(Payload):
    url: str = Field(max_length=2000, pattern=r"^https?://[!-~]+$")
    """Its host must be among those that the operator lists in STAGEWISE_WEBHOOK_HOSTS."""
    events: list[Event] | None = Field(None, min_length=1, max_length=10)
    """Omitted: all."""
    trials: list[Name] | None = Field(None, min_length=1, max_length=1000)
    """Omitted: all."""


class Webhook(Result):
    id: str
    url: str
    events: list[Event] | None
    trials: list[str] | None
    created_at: datetime
    revoked_at: datetime | None


class NewWebhook(Webhook):
    secret: str
    """For checking the Standard Webhooks signature. It is shown once."""


class Delivery(Result):
    id: str
    """The `webhook-id` header, the same at every attempt."""
    created_at: datetime
    event: Event
    status: Literal["pending", "delivered", "failed"]
    attempts: int
    last_error: str | None
