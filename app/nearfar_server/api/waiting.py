"""Where a request's work runs, and how the request waits for it.

Queries run in the engine's pool, other reads in the event loop's own threads, and writes in the
catalog's, so a read never queues behind a write. When its caller leaves, a read is dropped if it
has not begun, and a query stops at its next step. A write that has arrived whole is carried out.
"""

import asyncio
import contextvars
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from starlette.requests import ClientDisconnect
from starlette.types import Receive

from nearfar_engine import CancelledError, Pool
from nearfar_engine.searching import Deadline
from nearfar_server.catalog.registry import Catalog
from nearfar_server.catalog.resource import Resource

Result = TypeVar("Result")

current_receive = contextvars.ContextVar[Receive]("current_receive")
"""The ASGI `receive` of the present request, which tells when the caller disconnects."""
body_size = contextvars.ContextVar[int]("body_size")
"""The bytes in the present request's body."""

_TINY_BODY = 4 << 10
"""A write up to this size is checked on the event loop, which is quicker than a thread's start."""
_CHEAP = 16 << 20
"""Work that reads fewer bytes than this is not worth a thread. Much of it is Python's, which would
hold the GIL there too."""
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


async def run_queued(
    catalog: Catalog, submit: Callable[[], Future[Result]], may_be_slow: bool = False
) -> Result:
    """`submit` checks a write and queues it with its collection. Waiting then takes no thread."""
    is_quick = body_size.get() <= _TINY_BODY and not may_be_slow
    return await asyncio.wrap_future(submit() if is_quick else await run_write(catalog, submit))


async def run_read(work: Callable[..., Result], *arguments: Any) -> Result:
    return await while_connected(asyncio.to_thread(work, *arguments))


async def run_query(
    pool: Pool, resource: Resource[Any], cost: float, work: Callable[[Deadline], Result]
) -> Result:
    """`cost` is the estimated work, in bytes read. Cheap work is tried on the event loop. If it
    turns out slow, its deadline stops it, and it starts again in a thread."""
    if cost < _CHEAP:
        try:
            return work(Deadline(_LONGEST_ON_LOOP))
        except CancelledError:
            pass
    return await while_connected(_run_limited(pool, resource, work))


async def _run_limited(
    pool: Pool, resource: Resource[Any], work: Callable[[Deadline], Result]
) -> Result:
    if (slots := _semaphores.get(resource)) is None:
        slots = _semaphores[resource] = asyncio.Semaphore(round(_SHARE_OF_POOL * pool.size))
    loop, deadline = asyncio.get_running_loop(), Deadline()

    def release_slot(_ended: object) -> None:
        """A slot is held until its thread is free again, even if the caller has left."""
        with suppress(RuntimeError):  # The server has stopped.
            loop.call_soon_threadsafe(slots.release)

    await slots.acquire()
    running = pool.submit(work, deadline)
    running.add_done_callback(release_slot)
    try:
        return await asyncio.wrap_future(running)
    finally:
        deadline.cancel()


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
