"""The thread pool that all parallel work shares."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from typing import TypeVar

from nearfar_engine.machine import available_cpus

Item = TypeVar("Item")
Result = TypeVar("Result")


class Pool(ThreadPoolExecutor):
    """An executor that spreads one piece of work over at most `threads` threads.

    By default it holds three times as many, so that long work leaves room for short work.
    """

    def __init__(self, threads: int | None = None, size: int | None = None) -> None:
        self.threads = threads or available_cpus()
        self.size = size or 3 * self.threads
        super().__init__(self.size, thread_name_prefix="nearfar")

    @contextmanager
    def meanwhile(self, work: Callable[[], Result]) -> Iterator[Callable[[], Result]]:
        """Start brief work that cannot be spread, and that ends by the end of the block.

        Gives a function for its result, which does the work itself if no thread has begun it.
        """
        if self.threads == 1:
            yield work
            return
        future = self.submit(work)
        try:
            yield lambda: work() if future.cancel() else future.result()
        finally:
            if not future.cancel():
                future.exception()

    def spread(self, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """`work` on every item, in order. The caller joins in, so nested calls cannot deadlock.

        Every thread sees the caller's context variables.
        """
        waiting = deque(enumerate(items))
        results: dict[int, Result] = {}

        def drain() -> None:
            while True:
                try:
                    position, item = waiting.popleft()
                except IndexError:
                    return
                try:
                    results[position] = work(item)
                except BaseException:
                    waiting.clear()
                    raise

        count = min(self.threads, len(waiting)) - 1
        helpers = [self.submit(copy_context().run, drain) for _ in range(count)]
        try:
            drain()
        finally:
            errors = [helper.exception() for helper in helpers if not helper.cancel()]
        for error in filter(None, errors):
            raise error
        return [results[position] for position in range(len(results))]
