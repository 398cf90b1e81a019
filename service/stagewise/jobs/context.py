"""What this process's jobs work with. The engine passes them ids only, so the rest is found here."""

import threading
from dataclasses import dataclass, field
from typing import Any

from stagewise.registry.database import DATABASE_AWAY, Database
from stagewise.settings import Settings

SIMULATION_QUEUE, LOOK_QUEUE, WEBHOOK_QUEUE = "simulations", "looks", "webhooks"

# Set by hand: the engine's default changes with the code, which would strand queued work at every upgrade.
# Raise it only when a workflow's sequence of steps changes.
WORKFLOW_VERSION = "1"

# A step that fails because the database is away waits for it to come back.
PATIENT: dict[str, Any] = {
    "retries_allowed": True,
    "max_attempts": 100_000,
    "backoff_rate": 1.2,
    "max_interval_seconds": 10,
    "should_retry": lambda error: isinstance(error, DATABASE_AWAY),
}


@dataclass
class Context:
    database: Database = field(init=False)
    settings: Settings = field(init=False)
    stopping: threading.Event = field(default_factory=threading.Event)
    woken: threading.Event = field(default_factory=threading.Event)


context = Context()
