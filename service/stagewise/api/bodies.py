"""Reading a request's body within the limits, and strictly."""

from collections.abc import AsyncGenerator
from typing import Any

from fastapi import Request
from starlette.concurrency import run_in_threadpool

from stagewise.compute.documents import read_json
from stagewise.compute.patients import check_count
from stagewise.errors import Refusal, TooLarge
from stagewise.settings import Limits


class UnsupportedMedia(Refusal):
    status = 415


class ReadRequest(Request):
    """A request whose body has been read and parsed already."""

    content = b""
    document: Any = None

    async def body(self) -> bytes:
        return self.content

    async def stream(self) -> AsyncGenerator[bytes, None]:
        yield self.content
        yield b""

    async def json(self) -> Any:
        return self.document


async def read_body(request: Request, media_type: str, limits: Limits) -> ReadRequest:
    read = ReadRequest(request.scope, request.receive)
    read.content = await _bounded(request, limits.max_body_bytes)
    if not read.content:
        return read
    if request.headers.get("content-encoding", "identity").lower() != "identity":
        raise UnsupportedMedia("unsupported-encoding", "Compressed bodies are not taken. Send it unpacked.")
    if request.headers.get("content-type", "").partition(";")[0].strip().lower() != media_type:
        raise UnsupportedMedia("unsupported-media-type", f"Send the body with 'Content-Type: {media_type}'.")
    if media_type == "application/json":
        read.document = await run_in_threadpool(read_json, read.content)
        _check_counts(read.document, limits)
    return read


async def _bounded(request: Request, limit: int) -> bytes:
    too_large = TooLarge("body-too-large", f"A body has at most {limit} bytes. Send the patients in batches.")
    declared = request.headers.get("content-length", "")
    if declared.isdecimal() and int(declared) > limit:
        raise too_large
    content = bytearray()
    async for chunk in request.stream():
        content += chunk
        if len(content) > limit:
            raise too_large
    return bytes(content)


def _check_counts(document: Any, limits: Limits) -> None:
    """Before each item is validated, which is what takes the time."""
    for field in ("patients", "allocations"):
        if isinstance(document, dict) and isinstance(document.get(field), list):
            check_count(len(document[field]), limits, f"/{field}")
