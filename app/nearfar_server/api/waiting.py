"""Where a request's work runs, and how the request waits for it.

Reads and writes have threads of their own, so a read never queues behind a write. Each resource
runs a few queries at a time, so slow ones hold up no other resource. When its caller leaves, a
query stops at its next step. A write that has arrived whole is carried out.
"""

import asyncio
import contextvars
import math
from collections.abc import Awaitable, Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

from starlette.requests import ClientDisconnect
from starlette.types import Receive

from nearfar_engine import CancelledError
from nearfar_engine.searching import Deadline
from nearfar_server.api.replies import Json
from nearfar_server.cancellation import current_check
from nearfar_server.catalog.registry import Catalog
from nearfar_server.catalog.resource import Resource
from nearfar_server.errors import BusyError, MemoryBusyError, TimedOutError, forget_frames
from nearfar_server.memory import REQUEST, NeedsThreadError, current_reservation
from nearfar_server.times import seconds_in

Result = TypeVar("Result")
Work = Callable[[Deadline], Result]
Prepared = tuple[float, Work[Json]]
"""A query that has been read: its estimated cost, in bytes read, and the rest of its work."""

current_receive = contextvars.ContextVar[Receive]("current_receive")
"""The ASGI `receive` of the present request, which tells when the caller disconnects."""
body_size = contextvars.ContextVar[int]("body_size")
"""The bytes in the present request's body."""

_TINY_BODY = 4 << 10
"""A write up to this size is checked on the event loop, which is quicker than a thread's start."""
_LARGEST_ON_LOOP = 64 << 10
"""The same for the body of a query."""
_CHEAP = 16 << 20
"""Work that reads fewer bytes than this is not worth a thread. Much of it is Python's, which would
hold the GIL there too."""
_LONGEST_ON_LOOP, _LONGEST_OUT_OF_TURN = 0.01, 0.25
"""Seconds."""
_WATCH_AFTER = 0.05
"""Seconds. Most work ends sooner, and is spared the cost of watching the connection."""
_LONG_WAIT, _RETRY_PAUSE = 0.05, 0.25
"""Seconds."""
_SHARE_OF_POOL, _BRIEF_TRIES = 2 / 3, 2
"""How many queries on one resource run at once: in their turn, and out of it."""
_readers = ThreadPoolExecutor(1024, "nearfar-read")
"""A thread is started only when none is idle. `max_pending` bounds their number."""


class _Slots(NamedTuple):
    in_turn: asyncio.Semaphore
    out_of_turn: asyncio.Semaphore


_slots = WeakKeyDictionary[Resource[Any], _Slots]()


async def run_write(catalog: Catalog, work: Callable[..., Result], *arguments: Any) -> Result:
    context = contextvars.copy_context()  # It carries the request's id and its reservation.
    return await asyncio.wrap_future(catalog.writers.submit(context.run, work, *arguments))


async def run_queued(
    catalog: Catalog, submit: Callable[[], Future[Result]], may_be_slow: bool = False
) -> Result:
    """`submit` checks a write and queues it with its collection. Waiting then takes no thread."""
    try:
        is_quick = body_size.get() <= _TINY_BODY and not may_be_slow
        queued = submit() if is_quick else await run_write(catalog, submit)
    except NeedsThreadError:
        queued = await run_write(catalog, submit)
    # Nothing cancels a queued write, so this is spared half of the steps of `wrap_future`.
    loop = asyncio.get_running_loop()
    ended = loop.create_future()
    queued.add_done_callback(lambda _: loop.call_soon_threadsafe(_wake, ended))
    await ended
    return queued.result()


def _wake(waiter: asyncio.Future[None]) -> None:
    if not waiter.cancelled():
        waiter.set_result(None)


async def pause_before_retry(error: MemoryBusyError, waited: float) -> None:
    """Work that has had to give up its memory, or could not wait for it, has changed nothing. So it
    may start again, with its parsed body still in memory. This raises if it is not to."""
    forget_frames(error)
    (reservation := current_reservation()).release()
    reservation.refuse_if_hopeless(error)
    if waited > REQUEST.patience or reservation.holds_up_others:
        raise error
    await asyncio.sleep(_RETRY_PAUSE)


async def run_read(work: Callable[..., Result], *arguments: Any) -> Result:
    """For a read that is not a query, and so has no time limit."""
    return await while_connected(_in_thread(lambda _: work(*arguments), math.inf))


async def run_query(
    resource: Resource[Any], prepare: Callable[[], Prepared], is_slow_to_prepare: bool = False
) -> Json:
    """A small query is prepared on the event loop, and a cheap one is tried there too. If it turns
    out slow or large, it is stopped, and starts again in a thread."""
    work: Work[Json] = lambda deadline: prepare()[1](deadline)  # noqa: E731
    if body_size.get() < _LARGEST_ON_LOOP and not is_slow_to_prepare:
        current_check.set((deadline := Deadline(_LONGEST_ON_LOOP)).check)
        try:
            cost, rest = prepare()
            if cost < _CHEAP:
                return rest(deadline)
            work = rest
        except (CancelledError, NeedsThreadError):
            current_reservation().release()
    return await run_large_query(resource, work)


async def run_large_query(resource: Resource[Any], work: Work[Result]) -> Result:
    """For a query that always needs a thread. It is stopped at the time limit."""
    limit = resource.context.settings.query_timeout
    try:
        return await while_connected(_in_turn(resource, work, seconds_in(limit)))
    except CancelledError as error:
        forget_frames(error)
        raise TimedOutError(
            f"the query was stopped after {limit}; split it, or raise NEARFAR_QUERY_TIMEOUT"
        ) from None


async def _in_turn(resource: Resource[Any], work: Work[Result], seconds: float) -> Result:
    """Where slow queries hold the resource's threads, this first has a brief try beside them."""
    if (slots := _slots.get(resource)) is None:
        counts = round(_SHARE_OF_POOL * resource.pool.size), _BRIEF_TRIES
        slots = _slots[resource] = _Slots._make(map(asyncio.Semaphore, counts))
    if not await _has_slot(slots.in_turn, _LONG_WAIT):
        async with slots.out_of_turn:
            with suppress(CancelledError):
                return await _in_thread(work, min(_LONGEST_OUT_OF_TURN, seconds))
        current_reservation().release()
        if not await _has_slot(slots.in_turn, seconds):
            raise BusyError("slow queries hold this resource's threads; try again shortly")
    try:
        return await _in_thread(work, seconds)
    finally:
        slots.in_turn.release()


async def _has_slot(slots: asyncio.Semaphore, patience: float) -> bool:
    """Acquire one, unless that takes more than so many seconds."""
    with suppress(TimeoutError):
        async with asyncio.timeout(patience if slots.locked() else None):
            return await slots.acquire()
    return False


async def _in_thread(work: Work[Result], seconds: float) -> Result:
    """If this is cancelled, it still waits for the thread, which holds the request's memory."""
    deadline, context = Deadline(seconds), contextvars.copy_context()
    context.run(current_check.set, deadline.check)
    running = _readers.submit(context.run, work, deadline)
    try:
        return await asyncio.wrap_future(running)
    except asyncio.CancelledError:
        deadline.cancel()
        if not running.cancel():
            with suppress(Exception):
                await asyncio.wrap_future(running)
        raise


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
