"""Requests wait for their turn here, on the event loop, where they hold no thread, connection or body."""

import asyncio
import threading
from collections.abc import AsyncIterator, Hashable
from concurrent.futures import Future
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

from stagewise.errors import Refusal
from stagewise.settings import Settings

# More than one, so that a trial's next writer is ready when its lock is free.
_WRITERS = 3


class Busy(Refusal):
    status = 503


@dataclass(frozen=True)
class Demand:
    """`lane` is set for a heavy request. `lock` names the database lock that it may have to wait for."""

    key_id: str
    lane: str | None
    lock: str | None


class Turns:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        # Not asyncio's own primitives, which belong to one loop: an embedded app may be called from several.
        self._mutex = threading.Lock()
        self._queues: dict[Hashable, list[Future[None]]] = {}

    @asynccontextmanager
    async def taken(self, demand: Demand) -> AsyncIterator[None]:
        """The narrowest queue comes first, so that nobody holds a shared place while waiting behind their own."""
        heavy, queues = self._settings.max_heavy_requests, list[tuple[Hashable, int]]()
        if demand.lock is not None:
            queues.append((("lock", demand.lock, demand.lane), 1 if demand.lane else _WRITERS))
        if demand.lane:
            queues += [(("key", demand.key_id, demand.lane), max(heavy - 1, 1)), (demand.lane, heavy)]
        async with AsyncExitStack() as places:
            try:
                async with asyncio.timeout(self._settings.max_wait_seconds):
                    for name, size in queues:
                        await places.enter_async_context(self._place(name, size))
            except TimeoutError:
                message = "Other requests kept this one waiting, and nothing of it was done. Send it again."
                raise Busy("busy", message) from None
            yield

    @asynccontextmanager
    async def _place(self, name: Hashable, size: int) -> AsyncIterator[None]:
        """The first `size` of a queue have their turn."""
        turn: Future[None] = Future()
        turn.set_running_or_notify_cancel()  # So that a waiter who gives up cannot cancel it under the mutex.
        with self._mutex:
            queue = self._queues.setdefault(name, [])
            queue.append(turn)
            if len(queue) <= size:
                turn.set_result(None)
        try:
            if not turn.done():
                await asyncio.wrap_future(turn)
            yield
        finally:
            with self._mutex:
                queue.remove(turn)
                if not queue:
                    del self._queues[name]
                elif len(queue) >= size and not queue[size - 1].done():
                    queue[size - 1].set_result(None)
