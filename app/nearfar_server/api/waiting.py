"""Where a request's work runs, and how the request waits for it.

Queries run in the engine's pool, other reads in the event loop's own threads, and writes in the
catalog's, so a read never queues behind a write. When its caller leaves, a read is dropped if it
has not begun, and a batch stops between groups. A write that has arrived whole is carried out.
"""

import asyncio
import contextvars
import math
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from starlette.requests import ClientDisconnect
from starlette.types import Receive

from nearfar_engine import CancelledError, Pool
from nearfar_server.catalog.registry import Catalog
from nearfar_server.catalog.resource import Resource

Result = TypeVar("Result")
Check = Callable[[], None]
"""Raises if the result is no longer wanted."""

current_receive = contextvars.ContextVar[Receive]("current_receive")
"""The ASGI `receive` of the present request, which tells when the caller disconnects."""

_CHEAP = 8 << 20
"""Work that reads fewer bytes than this takes about as long as handing it to a thread."""
_CHEAP_FIRST_STEP = 3 * _CHEAP
"""Much of such a step is Python's work, which would hold the GIL in a thread too."""
_LONGEST_ON_LOOP = 0.01
"""Seconds."""
_WATCH_AFTER = 0.05
"""Seconds. Most work ends sooner, and is spared the cost of watching the connection."""
_SHARE_OF_POOL = 2 / 3
"""The most that queries on one resource may take, so that a blocked index cannot fill the pool."""

_semaphores = WeakKeyDictionary[Resource[Any], asyncio.Semaphore]()


async def run_write(catalog: Catalog, work: Callable[..., Result], *arguments: Any) -> Result:
    context = contextvars.copy_context()  # It carries the request's id to the log.
    return await asyncio.wrap_future(catalog.writers.submit(context.run, work, *arguments))


async def run_read(work: Callable[..., Result], *arguments: Any) -> Result:
    return await while_connected(asyncio.to_thread(work, *arguments))


async def run_query(
    pool: Pool, resource: Resource[Any], cost: float, work: Callable[[Check], Result]
) -> Result:
    """Cheap work is done on the event loop. `cost` is the estimated work, in bytes read."""
    if cost < _CHEAP:
        return work(lambda: None)
    return await while_connected(_run_limited(pool, resource, work))


async def run_open_ended(
    pool: Pool, resource: Resource[Any], cost: float, work: Callable[[Check, Check], Result]
) -> Result:
    """For work that seldom goes past a first step of this `cost`, and calls its second argument
    before it does. A cheap first step is tried on the event loop. If it turns out slow, or more is
    needed, the work starts again in a thread."""
    deadline = time.perf_counter() + _LONGEST_ON_LOOP

    def leave_the_loop() -> None:
        raise _NotCheapError

    def leave_if_slow() -> None:
        if time.perf_counter() > deadline:
            raise _NotCheapError

    if cost < _CHEAP_FIRST_STEP:
        with suppress(_NotCheapError):
            return work(leave_if_slow, leave_the_loop)
    return await run_query(pool, resource, math.inf, lambda check: work(check, check))


class _NotCheapError(Exception):
    pass


async def _run_limited(
    pool: Pool, resource: Resource[Any], work: Callable[[Check], Result]
) -> Result:
    if (slots := _semaphores.get(resource)) is None:
        slots = _semaphores[resource] = asyncio.Semaphore(round(_SHARE_OF_POOL * pool.size))
    loop, is_wanted = asyncio.get_running_loop(), True

    def check() -> None:
        if not is_wanted:
            raise CancelledError

    def release_slot(_ended: object) -> None:
        """A slot is held until its thread is free again, even if the caller has left."""
        with suppress(RuntimeError):  # The server has stopped.
            loop.call_soon_threadsafe(slots.release)

    await slots.acquire()
    running = pool.submit(work, check)
    running.add_done_callback(release_slot)
    try:
        return await asyncio.wrap_future(running)
    finally:
        is_wanted = False


async def while_connected(work: Awaitable[Result]) -> Result:
    """If the caller leaves first, this cancels `work` and raises `ClientDisconnect`.

    The request's body must have been read.
    """
    receive, limit, watchers = current_receive.get(), asyncio.timeout(None), []

    async def expire_when_gone() -> None:
        while (await receive())["type"] != "http.disconnect":
            pass
        limit.reschedule(0)

    timer = asyncio.get_running_loop().call_later(
        _WATCH_AFTER, lambda: watchers.append(asyncio.create_task(expire_when_gone()))
    )
    try:
        async with limit:
            return await work
    except TimeoutError:
        if limit.expired():
            raise ClientDisconnect from None
        raise
    finally:
        timer.cancel()
        for watcher in watchers:
            watcher.cancel()
