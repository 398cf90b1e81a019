"""Probes for an orchestrator. They need no key."""

from typing import Literal

from fastapi import APIRouter, Request
from sqlalchemy import select

from stagewise import __version__
from stagewise.api.guard import refusals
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
