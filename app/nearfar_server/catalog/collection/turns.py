"""Which builds may run at once.

A collection has one build at a time. Among collections, a build waits only for those that take
about as long as it does, so a short one never queues behind a long one.
"""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from nearfar_engine import Task
from nearfar_server.catalog.collection.base import Collection, missing
from nearfar_server.catalog.collection.merging import live_bytes, runs_to_rewrite
from nearfar_server.catalog.resource import Schema

_AT_ONCE = 2
"""So many builds of one class run at once. Each of them may use all the cores."""
_SMALLEST_CLASS, _CLASS_FACTOR = 1 << 20, 8
_POLL_SECONDS = 0.05


class BuildTurns:
    def __init__(self) -> None:
        self._gates: dict[tuple[bool, int], threading.Semaphore] = {}

    @contextmanager
    def turn(
        self, collection: Collection[Any, Any], config: Schema, is_erasing: bool, task: Task
    ) -> Iterator[None]:
        """Wait until a build for `config` may run. The block has `collection.building`."""
        key = _class_of(collection, config, is_erasing)
        gate = self._gates.setdefault(key, threading.Semaphore(_AT_ONCE))
        with _acquired(gate, task), _acquired(collection.building, task):
            yield


def _class_of(
    collection: Collection[Any, Any], config: Schema, is_erasing: bool
) -> tuple[bool, int]:
    """Whether the build has a structure that may be slow, and the magnitude of its rows' size."""
    parts, recipes = collection.snapshot.parts, collection.recipes(config)
    runs = runs_to_rewrite(parts, collection.context.memory.budget, is_erasing)
    touched = {part for run in runs for part in run} | {p for p in parts if missing(p, recipes)}
    magnitude = math.log(max(live_bytes([*touched]) / _SMALLEST_CLASS, 1), _CLASS_FACTOR)
    return any(recipe.may_be_slow for recipe in recipes), int(magnitude)


@contextmanager
def _acquired(lock: "threading.Lock | threading.Semaphore", task: Task) -> Iterator[None]:
    while not lock.acquire(timeout=_POLL_SECONDS):
        task.check()
    try:
        yield
    finally:
        lock.release()
