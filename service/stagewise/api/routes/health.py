"""Probes for an orchestrator, which need no key, and metrics."""

from typing import Literal

from fastapi import APIRouter, Request
from fastapi.responses import PlainTextResponse
from sqlalchemy import select

from stagewise import __version__
from stagewise.api.calls import Called
from stagewise.api.guard import EVERYONE, guarded_router, operation, refusals
from stagewise.api.metrics import exposition
from stagewise.registry.tables import TrialRow
from stagewise.schemas.common import Result

router = APIRouter(tags=["Health"])


class Health(Result):
    status: Literal["ok"]
    version: str


@router.get("/healthz")
async def health() -> Health:
    """The process is alive, whatever the database does."""
    return Health(status="ok", version=__version__)


@router.get("/readyz", responses=refusals(503))
def readiness(request: Request) -> Health:
    """The service can reach its database."""
    with request.app.state.database.reading() as session:
        session.execute(select(TrialRow.id).limit(1))
    return Health(status="ok", version=__version__)


guarded = guarded_router("", "Health", root="")


@guarded.get("/metrics", response_class=PlainTextResponse, **operation(EVERYONE))
def metrics(call: Called) -> PlainTextResponse:
    """Prometheus metrics: this process's requests, and the service's backlog of jobs. Any key may read them."""
    with call.database.reading() as session:
        return PlainTextResponse(exposition(session, call.caller.blinded))
