"""A simulation as one workflow for each chunk."""

import logging
import time
from functools import lru_cache

from dbos import DBOS, SetEnqueueOptions, SetWorkflowID
from sqlalchemy import select

from stagewise.compute.scenarios import Study, to_study
from stagewise.errors import Refusal
from stagewise.jobs.context import PATIENT, SIMULATION_QUEUE, context
from stagewise.registry import simulations
from stagewise.registry.database import DATABASE_AWAY
from stagewise.registry.tables import SimulationRow
from stagewise.schemas.simulation import SimulationStatus
from stagewise.settings import UNLIMITED

log = logging.getLogger(__name__)


class _Ended(Exception):
    """The simulation was cancelled, or has failed elsewhere."""


def dispatch_simulations(dispatched: set[str]) -> None:
    """Hand new simulations to the engine, and take ended ones back. Every process may: the ids dedupe."""
    with context.database.reading() as session:
        query = select(SimulationRow.id, SimulationRow.chunks).where(
            SimulationRow.status.in_(simulations.ACTIVE)
        )
        active = {row.id: row.chunks for row in session.execute(query.order_by(SimulationRow.created_at))}
    for simulation_id, chunks in active.items():
        if simulation_id not in dispatched:
            with SetWorkflowID(f"simulation-{simulation_id}"):
                DBOS.start_workflow(queue_chunks, simulation_id, chunks)
            dispatched.add(simulation_id)
    for simulation_id in dispatched - active.keys():
        if _status(simulation_id) != "done":
            DBOS.cancel_workflow(f"simulation-{simulation_id}", cancel_children=True)
        dispatched.remove(simulation_id)


@DBOS.workflow()
def queue_chunks(simulation_id: str, chunks: int) -> None:
    for number in range(chunks):
        # Early chunks go first, so that a small simulation does not wait behind a large one.
        with SetWorkflowID(f"simulation-{simulation_id}-{number}"), SetEnqueueOptions(priority=number + 1):
            DBOS.enqueue_workflow(SIMULATION_QUEUE, chunk_workflow, simulation_id, number)
        DBOS.wake_queue(SIMULATION_QUEUE)


@DBOS.workflow(max_recovery_attempts=1000)
def chunk_workflow(simulation_id: str, number: int) -> None:
    run_chunk(simulation_id, number)


@DBOS.step(**PATIENT)
def run_chunk(simulation_id: str, number: int) -> None:
    checked = -1.0

    def check() -> None:
        nonlocal checked
        if time.monotonic() > checked + 1:
            checked, status = time.monotonic(), _status(simulation_id)
            if status not in simulations.ACTIVE:
                raise _Ended
            if status == "queued":
                _set_status(simulation_id, "running")

    try:
        check()
        simulation = _prepared(simulation_id)
        tally = simulation.run_chunk(number, check)
        with context.database.writing() as session:
            simulations.store_chunk(session, simulation_id, simulation, number, tally)
        log.info("chunk finished", extra={"fields": {"simulation": simulation_id, "chunk": number}})
    except _Ended:
        pass
    except DATABASE_AWAY:
        raise
    except Refusal as refusal:
        _set_status(simulation_id, "failed", refusal.message)
    except Exception as error:
        log.exception("simulation failed", extra={"fields": {"simulation": simulation_id}})
        _set_status(simulation_id, "failed", f"Stagewise failed with {type(error).__name__}. Report this.")


@lru_cache(maxsize=16)
def _prepared(simulation_id: str) -> Study:
    with context.database.reading() as session:
        request = simulations.request_of(session.get_one(SimulationRow, simulation_id))
    return to_study(request, UNLIMITED)


def _status(simulation_id: str) -> str | None:
    with context.database.reading() as session:
        return session.scalar(select(SimulationRow.status).where(SimulationRow.id == simulation_id))


def _set_status(simulation_id: str, status: SimulationStatus, error: str | None = None) -> None:
    with context.database.writing() as session:
        simulations.set_status(session, simulation_id, status, error)
