"""Uvicorn's HTTP protocol, with these changes.

- Small writes go out together.
- Offers to upgrade are ignored.
- A reply that comes before the end of its request still reaches the caller.
- Headers have a size limit, and so has the queue of pipelined requests.
- A caller who stops sending a request, or stops reading a reply, is disconnected.
"""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import orjson
from httptools import HttpParserError, HttpParserUpgrade, HttpRequestParser
from uvicorn.protocols.http.httptools_impl import (
    STATUS_LINE,
    HttpToolsProtocol,
    RequestResponseCycle,
)

from nearfar_server.errors import HeadersTooLargeError
from nearfar_server.times import seconds_in

_MOST_HELD = 16 << 10
"""Anything longer goes out at once, so that a slow reader still pauses its writer."""
_MOST_PIPELINED = 128
_PROBLEM_HEADERS = (
    b"content-type: application/problem+json\r\ncontent-length: %d\r\nconnection: close\r\n\r\n"
)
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
        settings = self.config.app.state.catalog.settings  # type: ignore[union-attr]
        self._max_headers, self._idle_seconds = (
            settings.max_headers,
            seconds_in(settings.idle_timeout),
        )
        self._header_bytes = 0
        """What has arrived since the last whole headers or piece of a body, or a little less."""
        self._idle: asyncio.TimerHandle | None = None
        super().connection_made(cast(asyncio.Transport, self._gathering))
        # Uvicorn starts this timer only after a first reply.
        self.timeout_keep_alive_task = self.loop.call_later(
            self.timeout_keep_alive, transport.close
        )

    def connection_lost(self, exc: Exception | None) -> None:
        self._stop_idle_timer()
        super().connection_lost(exc)

    def pause_writing(self) -> None:
        super().pause_writing()
        self._start_idle_timer()

    def resume_writing(self) -> None:
        self._stop_idle_timer()
        super().resume_writing()

    def _start_idle_timer(self) -> None:
        self._idle = self._idle or self.loop.call_later(self._idle_seconds, self._socket.abort)

    def _stop_idle_timer(self) -> None:
        if self._idle:
            self._idle.cancel()
            self._idle = None

    def on_body(self, body: bytes) -> None:
        self._header_bytes = 0
        super().on_body(body)

    def on_headers_complete(self) -> None:
        if self._header_bytes > self._max_headers:
            sizes = (len(name) + len(value) + len(b": \r\n") for name, value in self.headers)
            if len(self.url) + sum(sizes) > self._max_headers:
                raise HeadersTooLargeError
        if len(self.pipeline) >= _MOST_PIPELINED:  # Their headers pile up just the same.
            raise HeadersTooLargeError
        super().on_headers_complete()
        self._is_mid_request, self._header_bytes = True, 0
        if self.expect_100_continue and not self.parser.should_upgrade():
            self.cycle.send = partial(_send_after_expect, self.cycle, self.cycle.send)  # type: ignore[method-assign]

    def on_message_complete(self) -> None:
        super().on_message_complete()
        self._is_mid_request, self._header_bytes = False, 0
        self.scope["has_arrived"] = True  # type: ignore[typeddict-unknown-key]

    def _close(self) -> None:
        """Closing with unread data resets the connection, and the caller then loses the reply. So
        the rest of the request is read and dropped, until the caller closes or stops sending."""
        is_early = self._is_mid_request and self.cycle and self.cycle.response_complete
        if self._is_lingering or not is_early or self._socket.is_closing():
            self._socket.close()
        else:
            self._start_lingering()

    def _start_lingering(self) -> None:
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
        self._header_bytes += len(data)
        while data:
            try:
                self.parser.feed_data(data)
                if self._header_bytes:
                    self._await_more_headers()
                return
            except HttpParserUpgrade as offer:
                if self.parser.get_method() == b"CONNECT":
                    self.send_400_response("This server is not a proxy.")
                    return
                data = self._head_without_upgrade() + data[offer.args[0] :]
                self.parser = HttpRequestParser(self)
                self.parser.set_dangerous_leniencies(lenient_data_after_close=True)
            except HttpParserError as error:
                if isinstance(error.__context__, HeadersTooLargeError):
                    self._refuse_headers()
                    return
                self.logger.warning("Invalid HTTP request received.")
                self.send_400_response("Invalid HTTP request received.")
                return

    def _await_more_headers(self) -> None:
        if self._header_bytes > self._max_headers:
            self._refuse_headers()
        elif not self.cycle or self.cycle.response_complete:
            self.timeout_keep_alive_task = self.loop.call_later(
                self._idle_seconds, self._socket.close
            )

    def _refuse_headers(self) -> None:
        if self.cycle and not self.cycle.response_complete:  # A reply would come out of turn.
            self._socket.abort()
            return
        problem = HeadersTooLargeError(
            f"the URL and the headers are larger than the limit of {self._max_headers:d} bytes"
        )
        body = orjson.dumps(problem.document())
        self._gathering.write(STATUS_LINE[problem.status] + _PROBLEM_HEADERS % len(body) + body)
        self._gathering.flush()
        self._start_lingering()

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
