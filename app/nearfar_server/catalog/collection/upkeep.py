"""Building in the background, once a burst of writes has ended."""

import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from nearfar_engine import CancelledError
from nearfar_server.catalog.collection.base import Collection, missing
from nearfar_server.catalog.collection.building import build
from nearfar_server.catalog.collection.checkpoints import shorten_log
from nearfar_server.catalog.collection.merging import is_due, is_small
from nearfar_server.catalog.collection.parts import fresh_among
from nearfar_server.errors import NotFoundError, as_problem, logger
from nearfar_server.jobs import Jobs
from nearfar_server.memory import release_memory

_TICK = 0.25
_QUIET = 0.5
_PATIENCE = 5.0
"""Seconds for which writes that never pause may put off a build, if they come in bulk."""
_RETRY = 60.0


class Upkeep:
    def __init__(self, jobs: Jobs, collections: Callable[[], Iterable[Collection[Any, Any]]]):
        self._jobs, self._collections = jobs, collections
        self._due_since: dict[str, float] = {}
        self._failed_at: dict[str, float] = {}
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="nearfar-upkeep", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join()

    def _watch(self) -> None:
        while not self._stopping.wait(_TICK):
            try:
                self._round()
            except Exception:
                logger.exception("Background maintenance failed, and will be tried again")
                self._stopping.wait(_RETRY)

    def _round(self) -> None:
        self._jobs.expire()
        due = [one for one in self._collections() if _needs_build(one) or one.log.is_long]
        now = time.monotonic()
        self._due_since = {c.record.id: self._due_since.get(c.record.id, now) for c in due}
        self._failed_at = {key: at for key, at in self._failed_at.items() if now - at < _RETRY}
        for collection in due:
            key = collection.record.id
            patience = _QUIET if is_small(fresh_among(collection.snapshot.parts)) else _PATIENCE
            ripe = now - collection.written_at > _QUIET or now - self._due_since[key] > patience
            if ripe and key not in self._failed_at:
                turn = self._jobs.lane("build").submit(self._build, collection)
                while not (turn.done() or self._stopping.is_set()):
                    with suppress(TimeoutError):
                        turn.result(_TICK)
                del self._due_since[key]

    def _build(self, collection: Collection[Any, Any]) -> None:
        try:
            if collection.log.is_long:  # This comes first, since a build may keep failing.
                shorten_log(collection)
            if _needs_build(collection):
                build(collection, collection.context.task(cancelled=self._stopping))
        except (CancelledError, NotFoundError):
            pass
        except Exception as error:
            collection.build_error = as_problem(error).document()
            self._failed_at[collection.record.id] = time.monotonic()
            logger.warning("%s could not be built: %s", collection.name, error)
        release_memory()


def _needs_build(collection: Collection[Any, Any]) -> bool:
    parts, recipes = collection.snapshot.parts, collection.recipes(collection.config)
    return is_due(parts, len(collection.log.writes)) or any(
        part.sealed and missing(part, recipes) for part in parts
    )
