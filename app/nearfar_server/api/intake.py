"""Taking requests in within bounds: their number, their bytes, and what parsing them would take."""

import asyncio
from collections.abc import AsyncIterator
from typing import Any

from starlette.requests import ClientDisconnect, Request

from nearfar_server.catalog.resource import Context
from nearfar_server.errors import BusyError, TooLargeError, UnreadableError

_SMALL_BODY = 64 << 10
_BODIES_AT_ONCE = 2
"""The bytes of large bodies that are held at a time, in units of the limit on one."""
_BYTES_A_VALUE = 100
_IDLE_SECONDS = 60


class Intake:
    """One request's share of the server. Used on the event loop alone, so it needs no lock."""

    def __init__(self, load: "Load", request: Request, declared: int) -> None:
        self._load, self._request, self._declared = load, request, declared
        self._bytes = self._slots = 0

    def admit(self) -> None:
        if self._load.requests >= self._load.context.settings.max_pending:
            raise BusyError("too many requests are waiting; try again shortly")
        self._load.requests, self._slots = self._load.requests + 1, 1

    def release(self) -> None:
        self._load.requests -= self._slots
        self._load.bytes -= self._bytes

    async def parse(self, schema: Any) -> Any:
        context, body = self._load.context, bytearray()
        limit = context.settings.max_body
        async for chunk in pieces(self._request, self._declared, limit):
            body += chunk
            if len(body) >= _SMALL_BODY:
                self._load.bytes += len(body) - self._bytes
                self._bytes = len(body)
                if self._load.bytes > _BODIES_AT_ONCE * limit:
                    raise BusyError("too many large bodies are arriving at once; try again shortly")
        if body.startswith(b"\xef\xbb\xbf"):  # Some Windows tools lead with a byte-order mark.
            del body[:3]
        if len(body) < _SMALL_BODY:
            return schema.model_validate_json(body or b"{}")
        return await asyncio.to_thread(_parse_large, schema, body, context)


class Load:
    """What all requests in flight hold."""

    def __init__(self, context: Context) -> None:
        self.context, self.requests, self.bytes = context, 0, 0


def _parse_large(schema: Any, body: bytearray, context: Context) -> Any:
    """Two bytes of JSON can become a Python object, so the objects are counted first."""
    values = body.count(b",")
    context.reserve_passing(values * _BYTES_A_VALUE, "parsing this body")
    return schema.model_validate_json(body)


async def pieces(request: Request, declared: int, limit: int) -> AsyncIterator[bytes]:
    """The body as it arrives. It is refused as soon as it is known to be too long."""
    size = 0
    while max(declared, size) <= limit:
        if size or declared >= _SMALL_BODY:
            try:
                message = await asyncio.wait_for(request.receive(), _IDLE_SECONDS)
            except TimeoutError:
                raise UnreadableError(f"the body stalled for {_IDLE_SECONDS} seconds") from None
        else:
            message = await request.receive()
        if message["type"] == "http.disconnect":
            raise ClientDisconnect
        size += len(chunk := message.get("body", b""))
        if size <= limit:
            yield chunk
            if not message.get("more_body"):
                return
    raise TooLargeError(f"this body may have {limit:d} bytes at most; send it in several parts")
