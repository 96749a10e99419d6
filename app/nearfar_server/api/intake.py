"""Taking requests in within bounds: their number, their bytes, and what parsing them would take."""

import codecs
import io
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from starlette.types import Receive

from nearfar_server.api.bodies import SMALL_BODY, Gunzipped, Incoming
from nearfar_server.api.large_json import parse_in_pieces, validate_in_pieces
from nearfar_server.api.waiting import body_size
from nearfar_server.catalog.resource import Context
from nearfar_server.errors import BusyError

_BODIES_AT_ONCE = 2
"""The bytes of large bodies that are held at a time, in units of the limit on one."""
_BYTES_PER_VALUE = 100
_VALUES_AT_ONCE = 100_000
"""Up to about this many, one call parses a body within a few milliseconds."""


class Intake:
    """One request's share of the server. Used on the event loop alone, so it needs no lock."""

    def __init__(self, load: "Load", receive: Receive, headers: Mapping[bytes, bytes]) -> None:
        self._load, self._receive, self._headers = load, receive, headers
        self._bytes = self._slots = 0
        self.body: bytes | None = None
        """In a query worker, which may yet have to forward it: the body, once it has been read."""

    def admit(self) -> None:
        load = self._load
        if sum(load.requests) >= load.context.settings.max_pending:
            raise BusyError("too many requests are waiting; try again shortly")
        load.requests[load.own] += 1
        self._slots = 1

    def release(self) -> None:
        load = self._load
        load.requests[load.own] -= self._slots
        load.bytes[load.own] -= self._bytes
        self._bytes = self._slots = 0

    async def parse(self, schema: Any, in_thread: Callable[..., Awaitable[Any]]) -> Any:
        body = await self._read_body()
        body_size.set(len(body))
        if self._load.context.owned_store is None:
            self.body = body
        if len(body) < SMALL_BODY:
            return schema.model_validate_json(body or b"{}")
        return await in_thread(_parse_large, schema, body, self._load.context)

    async def _read_body(self) -> bytes:
        limit, body = self._load.context.settings.max_body, io.BytesIO()
        declared = int(self._headers.get(b"content-length", 0))
        sent = Incoming(self._receive, declared, limit)
        is_gzip = self._headers.get(b"content-encoding", b"").lower() in (b"gzip", b"x-gzip")
        incoming = Gunzipped(sent, limit) if is_gzip else sent
        while incoming.has_more:
            body.write(await incoming.piece())
            if (size := body.tell()) >= SMALL_BODY:
                self._load.bytes[self._load.own] += size - self._bytes
                self._bytes = size
                if sum(self._load.bytes) > _BODIES_AT_ONCE * limit:
                    raise BusyError("too many large bodies are arriving at once; try again shortly")
        # Some Windows tools lead with a byte-order mark.
        return body.getvalue().removeprefix(codecs.BOM_UTF8)


@dataclass
class Load:
    """What all requests in flight hold. Each of the server's processes counts its own."""

    context: Context
    requests: list[int] | memoryview = field(default_factory=lambda: [0])
    bytes: list[int] | memoryview = field(default_factory=lambda: [0])
    own: int = 0
    """This process' position in both."""


def _parse_large(schema: Any, body: bytes, context: Context) -> Any:
    """Two bytes of JSON can become a Python object, so the objects are counted first."""
    values = body.count(b",")
    context.reserve_temporary(values * _BYTES_PER_VALUE, "parsing this body")
    if values <= _VALUES_AT_ONCE:
        return schema.model_validate_json(body)
    return validate_in_pieces(schema, parse_in_pieces(body), values // _VALUES_AT_ONCE)
