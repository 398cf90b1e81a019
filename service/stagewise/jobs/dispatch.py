"""Handing due looks and webhook messages to the engine. A workflow's id makes it run once across replicas."""

import time

from dbos import DBOS, SetWorkflowID

from stagewise.jobs import looks, webhooks
from stagewise.jobs.context import LOOK_QUEUE, PATIENT, WEBHOOK_QUEUE, context

# A look that has failed, with nothing changed since, is tried again this often.
_RETRY_SECONDS = 3600


def dispatch_looks() -> None:
    period = int(time.time() / _RETRY_SECONDS)
    for trial_id, mark in looks.scheduled_trials(context.database).items():
        with SetWorkflowID(f"look-{trial_id}-{mark}-{period}"):
            DBOS.enqueue_workflow(LOOK_QUEUE, look_workflow, trial_id)


def dispatch_deliveries() -> None:
    for delivery_id, attempts in webhooks.due_deliveries(context.database):
        with SetWorkflowID(f"{delivery_id}-{attempts}"):
            DBOS.enqueue_workflow(WEBHOOK_QUEUE, delivery_workflow, delivery_id, attempts)


@DBOS.workflow()
def look_workflow(trial_id: str) -> None:
    _look(trial_id)


@DBOS.step(**PATIENT)
def _look(trial_id: str) -> None:
    looks.run_look(context.database, context.settings, trial_id)


@DBOS.workflow()
def delivery_workflow(delivery_id: str, attempts: int) -> None:
    _deliver(delivery_id, attempts)


@DBOS.step(**PATIENT)
def _deliver(delivery_id: str, attempts: int) -> None:
    webhooks.deliver(context.database, context.settings, delivery_id, attempts)
