"""Workers accept connections from one socket, and keep their numbers of them even.

Left to the system, a client's pool of connections often goes to one worker and stays there.
"""

import asyncio
import socket
import time

import uvicorn

from nearfar_server.errors import logger
from nearfar_server.protocol import HttpProtocol
from nearfar_server.workers.counters import Counters

_HEAD_START = 0.002
"""Seconds for which a new connection is left to a worker that has fewer."""
_PAUSE = 0.1
"""Seconds between the connections that one worker gives up, and between its tries to accept
while it cannot."""


class Balance:
    """One worker's share of the connections."""

    def __init__(self, counters: Counters, number: int) -> None:
        self._counters, self._number, self._next_check = counters, number, 0.0

    def beat(self) -> None:
        self._counters.beat(self._number)

    def set_connections(self, connections: int) -> None:
        self._counters.connections[self._number] = connections

    def surplus(self) -> int:
        """How many more it has than the ready worker with the fewest."""
        held = self._counters.connections
        fewest = min((held[number] for number in self._counters.ready_workers()), default=None)
        return 0 if fewest is None else held[self._number] - fewest

    def may_accept(self) -> bool:
        """One that is starting accepts only if no other is ready, so that probes get an answer."""
        ready = self._counters.ready_workers()
        return self._number in ready or not ready

    def should_close_connection(self) -> bool:
        """True at most once in a while. Without it, a worker that replaces another would get no
        lasting connections."""
        if (now := time.monotonic()) < self._next_check:
            return False
        self._next_check = now + _PAUSE
        return self.surplus() > 1


class _WorkerProtocol(HttpProtocol):
    """It counts connections, and puts in the scope what `api.forwarding` needs of them."""

    balance: Balance

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.balance.set_connections(len(self.connections))

    def connection_lost(self, exc: Exception | None) -> None:
        if self.cycle and not self.cycle.more_body:
            self.cycle.scope["end_of_body"] = bytes(self.cycle.body)  # type: ignore[typeddict-unknown-key]
        super().connection_lost(exc)
        self.balance.set_connections(len(self.connections))

    def on_headers_complete(self) -> None:
        self.scope["abort_connection"] = self.transport.abort  # type: ignore[typeddict-unknown-key]
        super().on_headers_complete()

    def on_message_complete(self) -> None:
        super().on_message_complete()
        if (
            self.balance.should_close_connection()
            and self.cycle
            and not self.cycle.response_started
        ):
            self.cycle.keep_alive = False  # The reply says `Connection: close`.


class WorkerServer(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, balance: Balance) -> None:
        super().__init__(config)
        self._balance = balance

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup([])
        self._accepting = [asyncio.create_task(self._accept(one)) for one in sockets or ()]

    async def on_tick(self, counter: int) -> bool:
        self._balance.beat()
        return await super().on_tick(counter)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        for task in self._accepting:
            task.cancel()
        await asyncio.wait(self._accepting)
        await super().shutdown(sockets)

    async def _accept(self, listener: socket.socket) -> None:
        listener.setblocking(False)
        while True:
            await _readable(listener)
            if not self._balance.may_accept():
                await asyncio.sleep(_PAUSE)
                continue
            if self._balance.surplus() > 0:
                await asyncio.sleep(_HEAD_START)
            try:
                connection, _ = listener.accept()
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
                await asyncio.get_running_loop().connect_accepted_socket(self._protocol, connection)
            except (BlockingIOError, ConnectionError):
                continue  # Another worker was quicker, or the caller has left.
            except OSError as error:
                logger.warning("A connection could not be accepted: %s", error)
                await asyncio.sleep(_PAUSE)

    def _protocol(self) -> _WorkerProtocol:
        protocol = _WorkerProtocol(self.config, self.server_state, self.lifespan.state)
        protocol.balance = self._balance
        return protocol


async def _readable(listener: socket.socket) -> None:
    loop, is_readable = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(listener.fileno(), is_readable.set)
    try:
        await is_readable.wait()
    finally:
        loop.remove_reader(listener.fileno())
