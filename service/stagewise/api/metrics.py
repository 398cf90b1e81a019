"""Prometheus metrics. No label names a trial, a patient or a key."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector, generate_latest
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from stagewise.registry.simulations import ACTIVE
from stagewise.registry.tables import DeliveryRow, SimulationRow, TrialRow, WorkerRow

_registry = CollectorRegistry()
ProcessCollector(registry=_registry)

REQUESTS = Counter(
    "stagewise_requests", "Requests answered.", ["method", "route", "status"], registry=_registry
)
SECONDS = Histogram("stagewise_request_seconds", "Time to answer.", ["method", "route"], registry=_registry)

_COUNTS = {
    Gauge(f"stagewise_{name}", text, registry=_registry): select(func.count()).where(condition)
    for name, text, condition in (
        ("looks_blocked", "Trials whose scheduled look cannot run.", TrialRow.blocked.is_not(None)),
        ("simulations_unfinished", "Simulations queued or running.", SimulationRow.status.in_(ACTIVE)),
        ("webhooks_pending", "Messages not yet delivered.", DeliveryRow.due_at.is_not(None)),
        ("workers", "Processes that run jobs.", WorkerRow.seen_at != ""),
    )
}


def exposition(session: Session, blinded: bool) -> bytes:
    for gauge, query in _COUNTS.items():
        gauge.set(session.scalars(query).one())
    lines = generate_latest(_registry).splitlines(keepends=True)
    # The work that follows a look depends on its decision.
    return b"".join(line for line in lines if not (blinded and b"process_cpu_seconds" in line))
