"""Connection pools. A connection serves one process and, with asyncio, one event loop.

If forked workers shared a connection, they would read each other's answers.
"""

import asyncio
import ipaddress
import os
from collections.abc import AsyncGenerator
from dataclasses import dataclass
from typing import Any

import httpx

from nearfar._errors import NearfarError

_LIMITS = httpx.Limits(max_connections=100, max_keepalive_connections=100)
"""With fewer kept alive, httpx may close a spare connection just as another thread takes it."""


@dataclass(frozen=True, repr=False)
class PoolConfig:
    """All that it takes to open a pool. A pickled client holds this, and no connection."""

    url: httpx.URL
    headers: dict[str, str]
    timeout: httpx.Timeout
    transport: httpx.BaseTransport | httpx.AsyncBaseTransport | None

    def options(self) -> dict[str, Any]:
        own = {"headers": self.headers, "timeout": self.timeout, "transport": self.transport}
        return own | {"base_url": self.url, "limits": _LIMITS} | proxy_options(self.url)


def proxy_options(url: httpx.URL) -> dict[str, Any]:
    """For httpx. A request to this machine ignores `http_proxy`, so that its key stays here."""
    try:
        address = ipaddress.ip_address(url.host)
        is_local = address.is_loopback or address.is_unspecified
    except ValueError:
        is_local = url.host.removesuffix(".").rpartition(".")[2] == "localhost"
    # Certificates that the environment names still count.
    return {"trust_env": False, "verify": httpx.create_ssl_context()} if is_local else {}


class PoolPerProcess:
    """The pool of the present process. After a fork, the first call opens a new one."""

    def __init__(self, config: PoolConfig) -> None:
        self.config, self._process = config, os.getpid()
        self._http = httpx.Client(**config.options())

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.config,)

    def get(self) -> httpx.Client:
        if self._process != os.getpid():
            if isinstance(self.config.transport, httpx.BaseTransport):
                self.config.transport.close()  # This closes only the child's copy of each socket.
            self._http, self._process = httpx.Client(**self.config.options()), os.getpid()
        return self._http


class PoolPerLoop:
    """A pool for each event loop. It is closed when its loop ends, if not before."""

    def __init__(self, config: PoolConfig) -> None:
        self.config = config
        self._open: dict[_Owner, tuple[httpx.AsyncClient, AsyncGenerator[None]]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.config,)

    def get(self) -> httpx.AsyncClient:
        if (opened := self._open.get(_owner())) is None:
            raise NearfarError("the client was closed during the call")
        return opened[0]

    async def open(self) -> None:
        if (owner := _owner()) in self._open:
            return
        if self._open and isinstance(self.config.transport, httpx.AsyncHTTPTransport):
            raise NearfarError(
                "the `transport` of this client holds connections of another event loop or "
                "process; create a separate AsyncClient and transport for each"
            )
        for ended in [other for other in list(self._open) if other[1].is_closed()]:
            self._open.pop(ended, None)
        http = httpx.AsyncClient(**self.config.options())
        self._open[owner] = http, (closer := self._closer(owner, http))
        await anext(closer)

    async def close(self) -> None:
        if opened := self._open.get(_owner()):
            await opened[1].aclose()

    async def _closer(self, owner: "_Owner", http: httpx.AsyncClient) -> AsyncGenerator[None]:
        """`asyncio.run` closes all unfinished generators before it closes their loop."""
        try:
            yield
        finally:
            self._open.pop(owner, None)
            await http.aclose()


_Owner = tuple[int, asyncio.AbstractEventLoop]


def _owner() -> _Owner:
    return os.getpid(), asyncio.get_running_loop()
