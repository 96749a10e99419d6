"""How one piece of logic serves both the blocking and the async client.

An operation is a generator. It yields each request that it wants sent, or a number of seconds
to pause, and is handed the response. Only the two drivers here do any waiting.
"""

import asyncio
import functools
from collections.abc import Callable, Coroutine, Generator
from contextlib import aclosing, closing
from time import sleep
from types import MethodType
from typing import TYPE_CHECKING, Any, Concatenate, Generic, ParamSpec, TypeVar, overload

import httpx

from nearfar._pools import PoolConfig, PoolPerLoop, PoolPerProcess

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")
Steps = Generator[httpx.Request | float, Any, Value]

SAVE_AS = "nearfar.save_as"
"""An extension of a request: the path of a file into which to stream a successful reply."""
_PIECE = 1 << 20


class Sync:
    """For type annotations: marks the handles of a `Client`, as in `Index[Sync]`. It is the
    default."""

    def __init__(self, config: PoolConfig) -> None:
        self._pool = PoolPerProcess(config)

    def _drive(self, steps: Steps[Value]) -> Value:
        http = self._pool.get()
        outcome: object = None
        while not isinstance(step := _resume(steps, outcome), StopIteration):
            try:
                outcome = sleep(step) if isinstance(step, float) else _send(http, step)  # type: ignore[func-returns-value]
            except httpx.RequestError as error:
                outcome = error
        return step.value  # type: ignore[no-any-return]


class Async:
    """For type annotations: marks the handles of an `AsyncClient`, as in `Index[Async]`."""

    def __init__(self, config: PoolConfig) -> None:
        self._pool = PoolPerLoop(config)

    async def _drive(self, steps: Steps[Value]) -> Value:
        await self._pool.open()
        http = self._pool.get()
        outcome: object = None
        while not isinstance(step := _resume(steps, outcome), StopIteration):
            try:
                waiting = (
                    asyncio.sleep(step) if isinstance(step, float) else _send_async(http, step)
                )
                outcome = await waiting
            except httpx.RequestError as error:
                outcome = error
        return step.value  # type: ignore[no-any-return]


def _send(http: httpx.Client, request: httpx.Request) -> httpx.Response:
    if SAVE_AS not in request.extensions:
        return http.send(request)
    with closing(http.send(request, stream=True)) as response:
        if not response.is_success:
            response.read()
            return response
        with open(request.extensions[SAVE_AS], "wb") as file:
            file.writelines(response.iter_bytes())
    return response


async def _send_async(http: httpx.AsyncClient, request: httpx.Request) -> httpx.Response:
    if SAVE_AS not in request.extensions:
        return await http.send(request)
    async with aclosing(await http.send(request, stream=True)) as response:
        if not response.is_success:
            await response.aread()
            return response
        with open(request.extensions[SAVE_AS], "wb") as file:
            async for piece in response.aiter_bytes(_PIECE):
                await asyncio.to_thread(file.write, piece)
    return response


def _resume(steps: Steps[Any], outcome: object) -> httpx.Request | float | StopIteration:
    try:
        return steps.throw(outcome) if isinstance(outcome, Exception) else steps.send(outcome)
    except StopIteration as stop:
        return stop


if TYPE_CHECKING:
    import typing_extensions

    Mode = typing_extensions.TypeVar("Mode", bound=Sync | Async, default=Sync)
else:
    Mode = TypeVar("Mode")


class Driven(Generic[Mode]):
    """Anything that has operations."""

    _mode: Mode


class Operation(Generic[Arguments, Value]):
    """Turns a generator method into a blocking or an awaitable one, as its owner requires."""

    def __init__(self, steps: Callable[Concatenate[Any, Arguments], Steps[Value]]) -> None:
        @functools.wraps(steps)
        def run(owner: Any, /, *arguments: Any, **options: Any) -> Any:
            return owner._mode._drive(steps(owner, *arguments, **options))

        self._steps, self._run = steps, run
        functools.update_wrapper(self, steps)  # type: ignore[arg-type]

    @overload
    def __get__(self, owner: Driven[Sync], kind: Any = None) -> Callable[Arguments, Value]: ...

    @overload
    def __get__(
        self, owner: Driven[Async], kind: Any = None
    ) -> Callable[Arguments, Coroutine[Any, Any, Value]]: ...

    def __get__(self, owner: Any, kind: Any = None) -> Any:
        # A bound method pickles, so `pool.map(index.nearest, vectors)` works.
        return self._steps if owner is None else MethodType(self._run, owner)


operation = Operation
