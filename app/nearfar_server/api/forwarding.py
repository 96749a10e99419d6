"""A query worker forwards a request to the owner, over a Unix socket, and relays the reply.

Both directions stream at once. So the owner can refuse a body before it has been sent, and notices
when the caller leaves, just as a server of one process does.

A worker's HTTP protocol adds two entries to the scope: the function `abort_connection`, and, once
the caller has left after sending a whole body, the part that was not yet read as `end_of_body`.
"""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from httptools import HttpResponseParser
from prometheus_client import Counter
from starlette.requests import ClientDisconnect
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from nearfar_server.errors import NotReadyError, logger
from nearfar_server.logs import request_id

_CONTINUE, _PIECE = 100, 256 << 10
_NOT_FORWARDED = {b"connection", b"upgrade", b"date", b"x-request-id"}
"""Headers that the worker deals with itself, in both directions."""
_BODY_HEADERS = {b"content-length", b"transfer-encoding", b"content-encoding", b"expect"}


class Owner(NamedTuple):
    socket: Path
    forwarded_queries: Counter
    """Those that a worker would usually answer itself."""
    is_lost: Callable[[], bool]
    """Whether the owner has hung, or cannot be reached."""


async def forward(owner: Path, scope: Scope, receive: Receive, body: bytes | None) -> Response:
    """Returns once the reply's head has come. Give `body` if it has been read already."""
    headers = [header for header in scope["headers"] if header[0] not in _NOT_FORWARDED]
    headers.append((b"x-request-id", request_id.get()))
    if body is not None:
        headers = [header for header in headers if header[0] not in _BODY_HEADERS]
        headers.append((b"content-length", b"%d" % len(body)))
    target = scope["raw_path"] + (scope["query_string"] and b"?" + scope["query_string"])
    lines = [b"%b %b HTTP/1.1" % (scope["method"].encode(), target)]
    lines += [b"%b: %b" % header for header in headers]
    try:
        reader, writer = await asyncio.open_unix_connection(owner, limit=_PIECE)
    except OSError as error:
        logger.error("The owner's socket %s cannot be reached: %s", owner, error.strerror)
        raise NotReadyError(
            "the process that owns the data cannot be reached; if this lasts, restart the server"
        ) from error
    writer.write(b"\r\n".join([*lines, b"", body or b""]))
    reply = _Relayed(reader, writer, _body_pieces(scope, receive), dict(headers))
    try:
        await reply.read_head(scope)
    except BaseException:
        reply.close()
        raise
    return reply


async def _body_pieces(scope: Scope, receive: Receive) -> AsyncIterator[tuple[bytes, bool]]:
    """Each piece, and whether more follow. It ends only when the caller leaves.

    Uvicorn then drops what it holds, but a write that has arrived whole is to be carried out.
    """
    has_more = True
    while (message := await receive())["type"] != "http.disconnect":
        yield message["body"], (has_more := message["more_body"])
    if has_more and "end_of_body" in scope:
        yield scope["end_of_body"], False


class _Relayed(Response):
    """The owner's reply. The `on_…` methods are called by its parser."""

    def __init__(
        self,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        body: AsyncIterator[tuple[bytes, bool]],
        request_headers: dict[bytes, bytes],
    ) -> None:
        self.status_code, self.raw_headers = 0, []
        self._reader, self._writer, self._parser = reader, writer, HttpResponseParser(self)
        self._pieces, self._is_complete = list[bytes](), False
        self._may_send_body = asyncio.Event()
        if request_headers.get(b"expect", b"").lower() != b"100-continue":
            self._may_send_body.set()
        is_chunked = b"transfer-encoding" in request_headers
        self._sending = asyncio.create_task(self._send_body(body, is_chunked))

    async def read_head(self, scope: Scope) -> None:
        while not self.status_code:
            await self._read(scope)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        start = {"status": self.status_code, "headers": self.raw_headers}
        try:
            await send({"type": "http.response.start", **start})
            while not (self._is_complete or scope["method"] == "HEAD"):
                await send({"type": "http.response.body", "body": self._taken(), "more_body": True})
                await self._read(scope)
            await send({"type": "http.response.body", "body": self._taken()})
        except ClientDisconnect:
            await asyncio.sleep(0)  # Uvicorn learns of it meanwhile, and expects no more.
        finally:
            self.close()

    def close(self) -> None:
        self._sending.cancel()
        self._writer.transport.abort()

    def _taken(self) -> bytes:
        """What has come of the body since the last call."""
        pieces, self._pieces = self._pieces, []
        return b"".join(pieces)

    async def _read(self, scope: Scope) -> None:
        with suppress(ConnectionError):
            if data := await self._reader.read(_PIECE):
                self._parser.feed_data(data)
                return
        raise _hang_up(scope)

    async def _send_body(self, body: AsyncIterator[tuple[bytes, bool]], is_chunked: bool) -> None:
        """After the body, it waits for the caller to leave, and passes that on."""
        await self._may_send_body.wait()
        with suppress(ConnectionError):
            async for piece, has_more in body:
                if self._writer.is_closing():
                    return
                self._writer.write(_as_chunk(piece, has_more) if is_chunked else piece)
                await self._writer.drain()
            self._writer.close()

    def on_header(self, name: bytes, value: bytes) -> None:
        if name not in _NOT_FORWARDED and name != b"transfer-encoding":
            self.raw_headers.append((name, value))

    def on_headers_complete(self) -> None:
        if (status := self._parser.get_status_code()) == _CONTINUE:
            self._may_send_body.set()
        else:
            self.status_code = status

    def on_body(self, piece: bytes) -> None:
        self._pieces.append(piece)

    def on_message_complete(self) -> None:
        self._is_complete = bool(self.status_code)


def _as_chunk(piece: bytes, has_more: bool) -> bytes:
    """An empty chunk ends the body."""
    chunk = piece and b"%x\r\n%b\r\n" % (len(piece), piece)
    return chunk if has_more else chunk + b"0\r\n\r\n"


def _hang_up(scope: Scope) -> ClientDisconnect:
    """For when the owner or the caller has gone. An error reply would say that nothing has
    changed, and that is not known."""
    scope["abort_connection"]()
    return ClientDisconnect()
