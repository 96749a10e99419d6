"""Uvicorn's HTTP protocol with three changes: fewer writes, offers to upgrade are ignored, and a
reply that comes before the end of its request still reaches the caller."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Any, cast

from httptools import HttpParserError, HttpParserUpgrade, HttpRequestParser
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol, RequestResponseCycle

_MOST_HELD = 16 << 10
"""Anything longer goes out at once, so that a slow reader still pauses its writer."""
_LINGER_SECONDS, _MOST_LINGER_SECONDS = 5.0, 60.0
"""How long a closing connection waits for more of an answered request: at a time, and in all."""


class GatheringTransport:
    """Holds small writes until the reply or the loop's turn ends, so that they go out together.

    Each write is a system call and a packet, and costs about as much as a cheap search.
    """

    def __init__(self, transport: asyncio.Transport, close: Callable[[], None]) -> None:
        self._transport, self._held, self._close = transport, b"", close
        self._soon, self.is_closing = asyncio.get_running_loop().call_soon, transport.is_closing

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def write(self, data: bytes) -> None:
        if len(self._held) + len(data) > _MOST_HELD:
            self.flush()
            self._transport.write(data)
            return
        if not self._held:
            self._soon(self.flush)
        self._held += data

    def close(self) -> None:
        self.flush()
        self._close()

    def flush(self) -> None:
        held, self._held = self._held, b""
        if held and not self.is_closing():
            self._transport.write(held)


class HttpProtocol(HttpToolsProtocol):
    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self._socket, self._gathering = transport, GatheringTransport(transport, self._close)
        self._is_mid_request = self._is_lingering = False
        super().connection_made(cast(asyncio.Transport, self._gathering))

    def on_headers_complete(self) -> None:
        super().on_headers_complete()
        self._is_mid_request = True
        if self.expect_100_continue and not self.parser.should_upgrade():
            self.cycle.send = partial(_send_after_expect, self.cycle, self.cycle.send)  # type: ignore[method-assign]

    def on_message_complete(self) -> None:
        super().on_message_complete()
        self._is_mid_request = False

    def _close(self) -> None:
        """Closing with unread data resets the connection, and the caller then loses the reply. So
        the rest of the request is read and dropped, until the caller closes or stops sending."""
        is_early = self._is_mid_request and self.cycle and self.cycle.response_complete
        if self._is_lingering or not is_early or self._socket.is_closing():
            self._socket.close()
        else:
            self._is_lingering, self._last_moment = True, self.loop.time() + _MOST_LINGER_SECONDS
            self._socket.write_eof()
            self.flow.resume_reading()
            self._linger()

    def _linger(self) -> None:
        self._unset_keepalive_if_required()
        if (left := self._last_moment - self.loop.time()) <= 0:
            self._socket.close()
        else:
            seconds = min(_LINGER_SECONDS, left)
            self.timeout_keep_alive_task = self.loop.call_later(seconds, self._socket.close)

    def on_response_complete(self) -> None:
        self._gathering.flush()
        if not self._is_lingering:
            super().on_response_complete()

    def eof_received(self) -> None:
        """The connection is about to close, and a client that has only stopped sending reads on."""
        self._gathering.flush()

    def data_received(self, data: bytes) -> None:
        """Java's HttpClient and `curl --http2` offer `Upgrade: h2c` with an ordinary request.

        The parser stops after such headers, and would skip the body. So the request goes to a
        new parser, without its `Upgrade` header.
        """
        if self._is_lingering:
            self._linger()
            return
        self._unset_keepalive_if_required()
        while data:
            try:
                self.parser.feed_data(data)
                return
            except HttpParserUpgrade as offer:
                if self.parser.get_method() == b"CONNECT":
                    self.send_400_response("This server is not a proxy.")
                    return
                data = self._head_without_upgrade() + data[offer.args[0] :]
                self.parser = HttpRequestParser(self)
                self.parser.set_dangerous_leniencies(lenient_data_after_close=True)
            except HttpParserError:
                self.logger.warning("Invalid HTTP request received.")
                self.send_400_response("Invalid HTTP request received.")
                return

    def _should_upgrade(self) -> bool:
        """True makes Uvicorn skip a request with `Upgrade`. `data_received` parses it again."""
        return True

    def _head_without_upgrade(self) -> bytes:
        version = self.parser.get_http_version().encode()
        lines = [b"%b %b HTTP/%b" % (self.parser.get_method(), self.url, version)]
        lines += [b"%b: %b" % header for header in self.headers if header[0] != b"upgrade"]
        return b"\r\n".join([*lines, b"", b""])


async def _send_after_expect(cycle: RequestResponseCycle, send: Any, message: Any) -> None:
    """A caller that gets a reply in place of `100 Continue` may or may not send its body. What
    comes next could then be that or another request, so the connection has to close."""
    if cycle.waiting_for_100_continue and cycle.more_body:
        cycle.keep_alive = False
    await send(message)
