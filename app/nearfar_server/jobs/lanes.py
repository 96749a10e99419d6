"""Lanes: the work in one lane runs in order, and different lanes run side by side."""

import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import Context
from functools import partial
from typing import TypeVar

Result = TypeVar("Result")


class Lanes:
    """A lane has a thread only while it has work."""

    def __init__(self) -> None:
        self._lanes: dict[Hashable, tuple[ThreadPoolExecutor, object]] = {}
        """For each, its thread and the future of its last piece of work."""
        self._lock = threading.RLock()

    def submit(self, lane: Hashable, work: Callable[[], Result]) -> Future[Result]:
        with self._lock:
            known = self._lanes.get(lane)
            thread = known[0] if known else ThreadPoolExecutor(1, "nearfar-job")
            self._lanes[lane] = thread, (future := thread.submit(Context().run, work))
            future.add_done_callback(partial(self._close_if_last, lane))
        return future

    def join(self) -> None:
        """Wait for all work. None may be submitted meanwhile."""
        for thread, _ in list(self._lanes.values()):
            thread.shutdown()

    def _close_if_last(self, lane: Hashable, ended: object) -> None:
        with self._lock:
            if lane in self._lanes and self._lanes[lane][1] is ended:
                self._lanes.pop(lane)[0].shutdown(wait=False)
