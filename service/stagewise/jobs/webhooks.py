"""Delivering the outbox, at least once."""

import logging
import ssl
from datetime import timedelta

import httpx
from sqlalchemy import select, update
from standardwebhooks import Webhook

from stagewise.errors import InvalidInput
from stagewise.registry.database import Database
from stagewise.registry.tables import DeliveryRow, WebhookRow, now, stamp
from stagewise.registry.webhooks import check_target
from stagewise.schemas.webhooks import WebhookRequest
from stagewise.settings import Settings

log = logging.getLogger(__name__)

# Waits of 2, 6, 18, ... seconds and at most 6 hours: about three days in all.
_ATTEMPTS, _LONGEST_WAIT = 21, 6 * 3600


def due_deliveries(database: Database) -> list[tuple[str, int]]:
    """Each with the number of attempts so far."""
    query = select(DeliveryRow.id, DeliveryRow.attempts).where(DeliveryRow.due_at <= stamp())
    with database.reading() as session:
        return [
            (row.id, row.attempts) for row in session.execute(query.order_by(DeliveryRow.due_at).limit(500))
        ]


def deliver(database: Database, settings: Settings, delivery_id: str, attempts: int) -> None:
    waiting = (
        DeliveryRow.id == delivery_id,
        DeliveryRow.attempts == attempts,
        DeliveryRow.due_at.is_not(None),
    )
    with database.reading() as session:
        query = select(DeliveryRow.payload, WebhookRow.request, WebhookRow.secret).join(WebhookRow)
        found = session.execute(query.where(*waiting)).first()
    if found is None:
        return
    url = WebhookRequest.model_validate_json(found.request).url
    error = _post(url, found.secret, delivery_id, found.payload, settings)
    again = error is not None and attempts + 1 < _ATTEMPTS
    with database.writing() as session:
        session.execute(
            update(DeliveryRow)
            .where(*waiting)
            .values(
                status="pending" if again else "failed" if error else "delivered",
                attempts=attempts + 1,
                due_at=stamp(now() + timedelta(seconds=min(2 * 3**attempts, _LONGEST_WAIT)))
                if again
                else None,
                last_error=error,
            )
        )
    if error:
        log.warning("webhook not delivered", extra={"fields": {"delivery": delivery_id, "error": error}})


def _post(url: str, secret: str, message_id: str, payload: str, settings: Settings) -> str | None:
    """What went wrong, if anything. The answer's body is never read."""
    sent = now()
    headers = {
        "Content-Type": "application/json",
        "webhook-id": message_id,
        "webhook-timestamp": str(int(sent.timestamp())),
        "webhook-signature": Webhook(secret).sign(message_id, sent, payload),
    }
    try:
        check_target(url, settings)  # The operator's list may have changed since.
        # No proxy from the environment, and the system's certificate authorities, which hold a sponsor's own.
        with (
            httpx.Client(
                follow_redirects=False, trust_env=False, verify=ssl.create_default_context()
            ) as client,
            client.stream("POST", url, content=payload, headers=headers, timeout=10) as response,
        ):
            return None if response.is_success else f"The receiver answered {response.status_code}."
    except InvalidInput as error:
        return error.message
    except (httpx.HTTPError, httpx.InvalidURL, UnicodeError) as error:
        return f"The receiver was not reached ({type(error).__name__})."
