"""Around every request: its id, its log line, the headers that every answer carries, and the last resort."""

import logging
import re
import time
import uuid

from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from stagewise.api.metrics import REQUESTS, SECONDS
from stagewise.api.prefix import own_path
from stagewise.api.problems import problem

log = logging.getLogger("stagewise.requests")

_REQUEST_ID = re.compile(r"[A-Za-z0-9._-]{1,64}")


class Observed:
    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        if own_path(scope) == "/v1/trials/":  # Served, not redirected: many clients drop a redirected POST.
            scope["path"] = scope["path"].removesuffix("/")
        given = Headers(scope=scope).get("x-request-id", "")
        request_id = given if _REQUEST_ID.fullmatch(given) else uuid.uuid4().hex
        started, status = time.perf_counter(), 0

        async def sending(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                headers = MutableHeaders(scope=message)
                headers.update({"X-Request-Id": request_id, "X-Content-Type-Options": "nosniff"})
                headers["Cache-Control"] = "no-store"
            await send(message)

        try:
            await self.app(scope, receive, sending)
        except ClientDisconnect:
            status = 499
        except Exception:
            log.exception("unexpected error", extra={"fields": {"request_id": request_id}})
            if not status:
                detail = f"Stagewise failed. Report this, with the log lines of request {request_id}."
                await problem(500, "internal-error", detail)(scope, receive, sending)
        return _record(scope, request_id, status, time.perf_counter() - started)


def _record(scope: Scope, request_id: str, status: int, seconds: float) -> None:
    # The route's template, never the path, which may hold a patient's id.
    route = getattr(scope.get("route"), "path_format", "unknown")
    method = scope["method"] if route != "unknown" and status != 405 else "other"
    fields: dict[str, object] = {"method": method, "route": route, "status": status}
    timing = {}
    if scope.get("state", {}).get("is_unblinded") and status < 500:
        # Operators are blind. That an adaptation was asked for, or a stage refused, would tell them the result.
        fields = dict.fromkeys(fields, "unblinded")
    else:
        SECONDS.labels(method, route).observe(seconds)
        timing = {"ms": round(seconds * 1000, 1)}
    REQUESTS.labels(**fields).inc()
    log.info("request", extra={"fields": {"request_id": request_id, **fields, **timing}})
