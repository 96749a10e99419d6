"""Taking requests in within bounds: their number, and the memory that their bodies take."""

import asyncio
import codecs
import io
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from starlette.types import Receive, Scope

from nearfar_engine import MemoryBudgetError
from nearfar_server.api.bodies import SMALL_BODY, Gunzipped, Incoming
from nearfar_server.api.large_json import parse_in_pieces, validate_in_pieces
from nearfar_server.api.waiting import body_size
from nearfar_server.catalog.resource import Context
from nearfar_server.errors import BusyError
from nearfar_server.memory import Reservation, temporarily

_WHAT = "parsing this body"
_BYTES_PER_BYTE, _BYTES_PER_WIDE_BYTE = 2, 6
"""For the text and its parsed strings. One character beyond ASCII can quadruple a string."""
_NEGLIGIBLE_BODY = 256
_BYTES_PER_MARK = {b",": 56, b":": 16, b"[": 96, b'"': 32}
"""Each of these stands for a Python object, or for part of one."""
_USUAL_FACTOR, _MOST_AHEAD = 6, 0.6
"""Before a body arrives, it reserves what a usual one of its length takes, up to this share of all
room. So large bodies wait their turn, rather than each take a part of the room and all fail."""
_SECONDS_AHEAD = 2.0
"""After that, a slow sender keeps only what it has sent."""
_VALUES_AT_ONCE = 100_000
"""Up to about this many, one call parses a body within a few milliseconds."""


class Intake:
    """One request's share of the server. Used on the event loop alone, so it needs no lock."""

    def __init__(
        self, load: "Load", scope: Scope, receive: Receive, headers: Mapping[bytes, bytes]
    ) -> None:
        self._load, self._scope, self._receive, self._headers = load, scope, receive, headers
        self._slots = 0
        self._reservation: Reservation | None = None
        """For the body. A tiny one needs none."""
        self.body: bytes | None = None
        """In a query worker, which may yet have to forward it: the body, once it has been read."""

    def admit(self) -> None:
        load = self._load
        if sum(load.requests) >= load.context.settings.max_pending:
            raise BusyError("too many requests are waiting; try again shortly")
        load.requests[load.own] += 1
        self._slots = 1

    def release(self, keeps_body: bool = False) -> None:
        self._load.requests[self._load.own] -= self._slots
        self._slots, self.body = 0, self.body if keeps_body else None
        if self._reservation:
            self._reservation.release(keep=len(self.body or b""))

    async def parse(self, schema: Any, in_thread: Callable[..., Awaitable[Any]]) -> Any:
        body, values = await self._read_body(schema.bytes_per_object)
        body_size.set(len(body))
        if self._load.context.owned_store is None:
            self.body = body
        if len(body) < SMALL_BODY:
            return schema.model_validate_json(body or b"{}")
        return await in_thread(_parse_large, schema, body, values)

    async def _read_body(self, per_object: int) -> tuple[bytes, int]:
        """Also gives about how many values it has, if it is large."""
        settings = self._load.context.settings
        declared = int(self._headers.get(b"content-length", 0))
        idle_timeout = None if "has_arrived" in self._scope else settings.idle_timeout
        sent = Incoming(self._receive, declared, settings.max_body, idle_timeout)
        is_gzip = self._headers.get(b"content-encoding", b"").lower() in (b"gzip", b"x-gzip")
        incoming = Gunzipped(sent, settings.max_body) if is_gzip else sent
        body, values = b"" if declared >= SMALL_BODY else await incoming.piece(), 0
        if incoming.has_more or len(body) >= SMALL_BODY:
            body, values = await self._read_on(incoming, body, declared, per_object)
        elif len(body) > _NEGLIGIBLE_BODY:
            size = _BYTES_PER_BYTE * len(body) + _objects_in(body, per_object)[0]
            self._reservation = temporarily()
            await self._reservation.hold_on_loop(size, _WHAT)
        # Some Windows tools lead with a byte-order mark.
        return body.removeprefix(codecs.BOM_UTF8), values

    async def _read_on(
        self, incoming: Incoming | Gunzipped, piece: bytes, declared: int, per_object: int
    ) -> tuple[bytes, int]:
        """Memory is reserved for each piece as it comes, since a few bytes of JSON can become a
        large Python object."""
        context, body = self._load.context, io.BytesIO()
        self._reservation = reservation = temporarily()
        # A worker keeps the text beside the parsed body.
        per_byte = _BYTES_PER_BYTE + (context.owned_store is None)
        usual = min(_USUAL_FACTOR * declared, int(_MOST_AHEAD * context.memory.room_for_work))
        least, objects, values = per_byte * declared, 0, 0
        try:
            await reservation.hold_on_loop(ahead := max(least, usual), _WHAT)
        except MemoryBudgetError:  # Either it is too large, or the room has shrunk meanwhile.
            await reservation.hold_on_loop(ahead := least, _WHAT)
        loop = asyncio.get_running_loop()
        end = loop.time() + _SECONDS_AHEAD
        while True:
            body.write(piece)
            more_bytes, more_values = _objects_in(piece, per_object)
            objects, values = objects + more_bytes, values + more_values
            size = per_byte * body.tell() + objects
            is_ahead = incoming.has_more and loop.time() < end
            await reservation.hold_on_loop(max(size, ahead * is_ahead), _WHAT)
            if not incoming.has_more:
                return body.getvalue(), values
            timer = loop.call_at(end, reservation.hold, size, _WHAT)
            try:
                piece = await incoming.piece()
            finally:
                timer.cancel()


@dataclass
class Load:
    """The requests in flight. Each of the server's processes counts its own."""

    context: Context
    requests: list[int] | memoryview = field(default_factory=lambda: [0])
    own: int = 0
    """This process' position in `requests`."""


def _objects_in(text: bytes, per_object: int) -> tuple[int, int]:
    """About the bytes of the objects that some JSON becomes, and the number of its values."""
    size = values = 0
    for mark, weight in (*_BYTES_PER_MARK.items(), (b"{", per_object)):
        if mark in text:  # Far quicker than counting, in the long text of a packed matrix.
            size += weight * (count := text.count(mark))
            values += count * (mark == b",")
    if not text.isascii() or (b"\\" in text and b"\\u" in text):
        size += (_BYTES_PER_WIDE_BYTE - _BYTES_PER_BYTE) * len(text)
    return size, values


def _parse_large(schema: Any, body: bytes, values: int) -> Any:
    if values <= _VALUES_AT_ONCE:
        return schema.model_validate_json(body)
    return validate_in_pieces(schema, parse_in_pieces(body), values // _VALUES_AT_ONCE)
