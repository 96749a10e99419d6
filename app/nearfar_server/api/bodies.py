"""A request's body, piece by piece and within a limit."""

import asyncio
import zlib

from starlette.requests import ClientDisconnect
from starlette.types import Receive

from nearfar_server.errors import TooLargeError, UnreadableError
from nearfar_server.times import seconds_in

SMALL_BODY = 64 << 10

_GZIP = 16 + zlib.MAX_WBITS
_UNPACKED_AT_ONCE = 256 << 10


class Incoming:
    """A body as it arrives. It is refused as soon as it is known to be too long."""

    def __init__(
        self, receive: Receive, declared: int, limit: int, idle_timeout: str | None
    ) -> None:
        """A body that has arrived whole needs no `idle_timeout`, and is spared a timer."""
        self._receive, self._declared, self._limit, self._size = receive, declared, limit, 0
        self._idle_timeout, self.has_more = idle_timeout, True
        if declared > limit:
            raise self._too_long()

    async def piece(self) -> bytes:
        if self._idle_timeout:
            try:
                message = await asyncio.wait_for(self._receive(), seconds_in(self._idle_timeout))
            except TimeoutError:
                raise UnreadableError(
                    f"no more of the body arrived for {self._idle_timeout}; send the request again"
                ) from None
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
            f"the body is larger than the limit of {self._limit:d} bytes; send it in several parts"
        )


class Gunzipped:
    """A gzipped body as it is unpacked. The limit holds for the unpacked bytes too."""

    def __init__(self, packed: Incoming, limit: int) -> None:
        self._packed, self._limit, self._size = packed, limit, 0
        self._member, self._pending = zlib.decompressobj(_GZIP), b""
        self.has_more = True

    async def piece(self) -> bytes:
        if self._pending or not self._packed.has_more:
            await asyncio.sleep(0)  # A few bytes can unpack to many, so other requests get a turn.
        else:
            self._pending = await self._packed.piece()
        if self._member.eof and self._pending:  # Gzip data may consist of several members.
            self._member = zlib.decompressobj(_GZIP)
        try:
            piece = self._member.decompress(self._pending, _UNPACKED_AT_ONCE)
        except zlib.error as error:
            raise UnreadableError(
                f"Content-Encoding says gzip, but the body is not valid gzip: {error}"
            ) from None
        self._pending = (
            self._member.unused_data if self._member.eof else self._member.unconsumed_tail
        )
        self._size += len(piece)
        if self._size > self._limit:
            raise TooLargeError(
                f"the unpacked body is larger than the limit of {self._limit:d} bytes; send it in "
                "several parts"
            )
        is_drained = not (self._pending or self._packed.has_more)
        if is_drained and not (piece or self._member.eof):
            raise UnreadableError("the gzipped body is cut short")
        self.has_more = not (is_drained and self._member.eof)
        return piece
