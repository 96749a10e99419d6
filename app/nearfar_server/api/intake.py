"""Taking requests in within bounds: their number, their bytes, and what parsing them would take."""

import asyncio
import codecs
import io
from collections.abc import Awaitable, Callable
from typing import Any

from starlette.requests import ClientDisconnect
from starlette.types import Receive

from nearfar_server.api.large_json import parse_in_pieces, validate_in_pieces
from nearfar_server.catalog.resource import Context
from nearfar_server.errors import BusyError, TooLargeError, UnreadableError

_SMALL_BODY = 64 << 10
_BODIES_AT_ONCE = 2
"""The bytes of large bodies that are held at a time, in units of the limit on one."""
_BYTES_A_VALUE = 100
_VALUES_AT_ONCE = 100_000
"""Up to about this many, one call parses a body within a few milliseconds."""
_IDLE_SECONDS = 60


class Intake:
    """One request's share of the server. Used on the event loop alone, so it needs no lock."""

    def __init__(self, load: "Load", receive: Receive, declared: int) -> None:
        self._load, self._receive, self._declared = load, receive, declared
        self._bytes = self._slots = 0

    def admit(self) -> None:
        if self._load.requests >= self._load.context.settings.max_pending:
            raise BusyError("too many requests are waiting; try again shortly")
        self._load.requests, self._slots = self._load.requests + 1, 1

    def release(self) -> None:
        self._load.requests -= self._slots
        self._load.bytes -= self._bytes

    async def parse(self, schema: Any, in_thread: Callable[..., Awaitable[Any]]) -> Any:
        body = await self._body()
        if len(body) < _SMALL_BODY:
            return schema.model_validate_json(body or b"{}")
        return await in_thread(_parse_large, schema, body, self._load.context)

    async def _body(self) -> bytes:
        limit, body = self._load.context.settings.max_body, io.BytesIO()
        incoming = Incoming(self._receive, self._declared, limit)
        while incoming.has_more:
            body.write(await incoming.piece())
            if (size := body.tell()) >= _SMALL_BODY:
                self._load.bytes += size - self._bytes
                self._bytes = size
                if self._load.bytes > _BODIES_AT_ONCE * limit:
                    raise BusyError("too many large bodies are arriving at once; try again shortly")
        # Some Windows tools lead with a byte-order mark.
        return body.getvalue().removeprefix(codecs.BOM_UTF8)


class Load:
    """What all requests in flight hold."""

    def __init__(self, context: Context) -> None:
        self.context, self.requests, self.bytes = context, 0, 0


def _parse_large(schema: Any, body: bytes, context: Context) -> Any:
    """Two bytes of JSON can become a Python object, so the objects are counted first."""
    values = body.count(b",")
    context.reserve_passing(values * _BYTES_A_VALUE, "parsing this body")
    if values <= _VALUES_AT_ONCE:
        return schema.model_validate_json(body)
    return validate_in_pieces(schema, parse_in_pieces(body), values // _VALUES_AT_ONCE)


class Incoming:
    """A body as it arrives. It is refused as soon as it is known to be too long."""

    def __init__(self, receive: Receive, declared: int, limit: int) -> None:
        self._receive, self._declared, self._limit, self._size = receive, declared, limit, 0
        self.has_more = True

    async def piece(self) -> bytes:
        if self._declared > self._limit:
            raise self._too_long()
        if self._size or self._declared >= _SMALL_BODY:
            try:
                message = await asyncio.wait_for(self._receive(), _IDLE_SECONDS)
            except TimeoutError:
                raise UnreadableError(f"the body stalled for {_IDLE_SECONDS} seconds") from None
        else:
            message = await self._receive()
        if message["type"] == "http.disconnect":
            raise ClientDisconnect
        piece: bytes = message.get("body", b"")
        self._size, self.has_more = self._size + len(piece), message.get("more_body", False)
        if self._size > self._limit:
            raise self._too_long()
        if not self.has_more and self._size < self._declared:
            raise UnreadableError(f"the body ended after {self._size} of {self._declared} bytes")
        return piece

    def _too_long(self) -> TooLargeError:
        return TooLargeError(
            f"this body may have {self._limit:d} bytes at most; send it in several parts"
        )
