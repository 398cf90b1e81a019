"""The path under which a proxy publishes the service. Links carry it, and never a scheme or a host."""

import re

from starlette.datastructures import Headers
from starlette.requests import HTTPConnection
from starlette.types import ASGIApp, Receive, Scope, Send

from stagewise.settings import PATH_PREFIX


def public_path(request: HTTPConnection, path: str) -> str:
    """What a browser must ask for to reach `path`, such as "/docs"."""
    return str(request.scope.get("root_path", "")) + path


def own_path(scope: Scope) -> str:
    """The request's path without the prefix."""
    return str(scope["path"]).removeprefix(scope.get("root_path", ""))


class Prefixed:
    """Sets ASGI's `root_path`, and a `path` that begins with it, whether or not the proxy has stripped it."""

    def __init__(self, app: ASGIApp, prefix: str) -> None:
        self.app, self.prefix = app, prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            given = self.prefix or Headers(scope=scope).get("x-forwarded-prefix", "")
            if re.fullmatch(PATH_PREFIX, given) and (prefix := given.rstrip("/")):
                path = own_path(scope)
                if f"{path}/".startswith(f"{prefix}/"):
                    path = path.removeprefix(prefix) or "/"
                scope = {**scope, "root_path": prefix, "path": prefix + path}
        await self.app(scope, receive, send)
