"""The thread that keeps a process's jobs going."""

import logging
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import suppress

from stagewise.jobs.context import context
from stagewise.registry.database import DATABASE_AWAY, Database
from stagewise.settings import Settings

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.5


class Runner:
    """One for each process. The engine is imported and launched on the thread, so the API need not wait."""

    def __init__(self, database: Database, settings: Settings) -> None:
        context.database, context.settings = database, settings
        self.id = uuid.uuid4().hex
        self._thread = threading.Thread(target=self._run, name="jobs", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def wake(self) -> None:
        context.woken.set()

    def stop(self) -> None:
        context.stopping.set()
        self.wake()
        if self._thread.is_alive():
            self._thread.join(30)

    def _run(self) -> None:
        from stagewise.jobs import dispatch, engine, simulations

        beat = min(context.settings.worker_timeout_seconds / 4, 3)
        # Life is shown before any work is taken, or a crash would leave work with an owner that nobody knows.
        for task in (lambda: engine.show_life(self.id), lambda: engine.launch(self.id)):
            while not self._attempt(task) and not context.stopping.wait(2):
                pass
        log.info("jobs started", extra={"fields": {"worker": self.id}})
        chores: dict[Callable[[], None], float] = {
            lambda: engine.show_life(self.id): beat,
            engine.recover_dead_workers: beat,
            simulations.dispatch_simulations: 0,
            dispatch.dispatch_looks: context.settings.look_interval_seconds,
            dispatch.dispatch_deliveries: 1,
            engine.forget_old_work: 3600,
        }
        due = dict.fromkeys(chores, 0.0)
        while not context.stopping.is_set():
            for chore, interval in chores.items():
                if time.monotonic() >= due[chore]:
                    due[chore] = time.monotonic() + interval
                    self._attempt(chore)
            context.woken.wait(min(_POLL_SECONDS, beat))
            context.woken.clear()
        with suppress(*DATABASE_AWAY):
            engine.retire(self.id)

    @staticmethod
    def _attempt(task: Callable[[], None]) -> bool:
        try:
            task()
        except Exception:
            log.exception("a job chore failed, and will be tried again")
            return False
        return True
