"""Starting the engine, and the failover that its free edition lacks."""

import logging
from contextlib import nullcontext
from datetime import timedelta

from dbos import DBOS, DBOSPortableJSONSerializer
from sqlalchemy import delete, select

from stagewise.cores import cores
from stagewise.jobs import dispatch, simulations  # noqa: F401 (workflows register on import, before the launch)
from stagewise.jobs.context import LOOK_QUEUE, SIMULATION_QUEUE, WEBHOOK_QUEUE, WORKFLOW_VERSION, context
from stagewise.registry.tables import AnswerRow, WorkerRow, now, stamp


def launch(worker_id: str) -> None:
    database = context.database
    url = database.url.set(database=f"{database.url.database}.jobs") if database.is_sqlite else database.url
    logging.getLogger("dbos").addHandler(logging.NullHandler())  # Or it adds a handler that is not JSON.
    DBOS(
        config={
            "name": "stagewise",
            "system_database_url": url.render_as_string(hide_password=False),
            "application_version": WORKFLOW_VERSION,
            "executor_id": worker_id,
            "serializer": DBOSPortableJSONSerializer(),
            "log_level": "WARNING",
            "sys_db_pool_size": 5 + cores(),
        }
    )
    logging.getLogger("dbos").propagate = True
    logging.getLogger("dbos").addFilter(_is_not_a_cancellation)
    # On SQLite, processes take turns at the engine's own migrations. On PostgreSQL it sees to that itself, and
    # would wait for ever on an open transaction of ours.
    with database.writing() if database.is_sqlite else nullcontext():
        DBOS.launch()
    # One more chunk than cores, so that no core idles while the next chunk is fetched. The setting is shared by
    # all workers; the last to start sets it.
    DBOS.register_queue(SIMULATION_QUEUE, worker_concurrency=cores() + 1, polling_interval_sec=0.1)
    DBOS.register_queue(LOOK_QUEUE, worker_concurrency=2, polling_interval_sec=0.5)
    DBOS.register_queue(WEBHOOK_QUEUE, worker_concurrency=8, polling_interval_sec=0.5)


def _is_not_a_cancellation(record: logging.LogRecord) -> bool:
    return not (record.exc_info and "Cancelled" in type(record.exc_info[1]).__name__)


def show_life(worker_id: str) -> None:
    with context.database.writing() as session:
        session.merge(WorkerRow(id=worker_id, seen_at=stamp()))


def retire(worker_id: str) -> None:
    """Stop, and look long dead, so that the next process takes over at once."""
    DBOS.destroy()
    with context.database.writing() as session:
        session.merge(WorkerRow(id=worker_id, seen_at=""))


def recover_dead_workers() -> None:
    """A worker taken for dead by mistake only has its work done twice, which every step allows."""
    dead = WorkerRow.seen_at < stamp(now() - timedelta(seconds=context.settings.worker_timeout_seconds))
    with context.database.reading() as session:
        ids = list(session.scalars(select(WorkerRow.id).where(dead)))
    if ids:
        DBOS.recover_workflows(ids)
        with context.database.writing() as session:
            session.execute(delete(WorkerRow).where(dead, WorkerRow.id.in_(ids)))


def forget_old_work() -> None:
    week_ago = now() - timedelta(days=7)
    with context.database.writing() as session:
        session.execute(delete(AnswerRow).where(AnswerRow.created_at < stamp(week_ago)))
    old = DBOS.list_workflows(
        status=["SUCCESS", "CANCELLED", "ERROR"],
        end_time=week_ago.isoformat(),
        limit=20_000,
        load_input=False,
        load_output=False,
    )
    if old:
        DBOS.delete_workflows([workflow.workflow_id for workflow in old])
