"""The owner's HTTP server, to which the workers forward requests."""

import asyncio
import socket

import uvicorn

from nearfar_server.errors import logger
from nearfar_server.protocol import HttpProtocol
from nearfar_server.workers.counters import OWNER
from nearfar_server.workers.supervisor import Workers


class OwnerServer(uvicorn.Server):
    """Its beat tells the workers that it runs and can be reached. Without it their probes fail."""

    def __init__(self, config: uvicorn.Config, workers: Workers) -> None:
        super().__init__(config)
        self._workers, self._has_failed = workers, False

    async def on_tick(self, counter: int) -> bool:
        try:
            if listener := self._workers.repair():
                await self._listen(listener)
        except OSError as error:
            if not self._has_failed:
                logger.error("The workers' temporary folder cannot be made again: %s", error)
            self._has_failed = True
        else:
            self._has_failed = False
            self._workers.counters.beat(OWNER)
        return await super().on_tick(counter)

    async def _listen(self, listener: socket.socket) -> None:
        def protocol() -> HttpProtocol:
            return HttpProtocol(self.config, self.server_state, self.lifespan.state)

        loop = asyncio.get_running_loop()
        self.servers.append(await loop.create_server(protocol, sock=listener, backlog=2048))
