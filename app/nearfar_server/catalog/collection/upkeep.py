"""Work in the background: folding events, building, sealing idle tails, and erasing."""

import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from nearfar_engine import CancelledError
from nearfar_server.catalog.collection.base import Collection, missing
from nearfar_server.catalog.collection.building import build
from nearfar_server.catalog.collection.checkpoints import shorten_log
from nearfar_server.catalog.collection.erasure import erase, erasure_due_since
from nearfar_server.catalog.collection.merging import is_due, is_small
from nearfar_server.catalog.collection.parts import fresh_among
from nearfar_server.catalog.resource import Context
from nearfar_server.errors import NotFoundError, ProblemError, as_problem, logger
from nearfar_server.jobs import Jobs
from nearfar_server.memory import release_memory
from nearfar_server.times import seconds_in

_TICK = 0.25
_QUIET = 0.5
_PATIENCE = 5.0
"""Seconds for which writes that never pause may put off a build, if they come in bulk."""
_LEAST_IDLE, _MOST_IDLE = 2.0, 60.0
"""Seconds without a write after which a tail is sealed: a long one, and one of a single entry."""
_RETRY = 60.0
_STORE = "store"
"""Stands for the database among the ids of the collections whose upkeep has failed."""
_SHARE_BEFORE_ERASURE = 0.5
"""Of the time within which data is to be erased. The rest is for the erasure itself."""


class Upkeep:
    def __init__(
        self,
        context: Context,
        jobs: Jobs,
        collections: Callable[[], Iterable[Collection[Any, Any]]],
    ) -> None:
        self._store, self._jobs, self._collections = context.store, jobs, collections
        self._erase_after = _SHARE_BEFORE_ERASURE * seconds_in(context.settings.erase_within)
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
        due, now = list(filter(self._needs_work, self._collections())), time.monotonic()
        self._due_since = {c.record.id: self._due_since.get(c.record.id, now) for c in due}
        self._failed_at = {key: at for key, at in self._failed_at.items() if now - at < _RETRY}
        for collection in due:
            key = collection.record.id
            patience = _QUIET if is_small(fresh_among(collection.snapshot.parts)) else _PATIENCE
            ripe = (
                now - collection.rows_written_at > _QUIET or now - self._due_since[key] > patience
            )
            if ripe and key not in self._failed_at:
                turn = self._jobs.lane("build").submit(self._work, collection)
                while not (turn.done() or self._stopping.is_set()):
                    with suppress(TimeoutError):
                        turn.result(_TICK)
                del self._due_since[key]
        if self._is_overdue(self._store.unscrubbed_since) and _STORE not in self._failed_at:
            self._scrub()

    def _needs_work(self, collection: Collection[Any, Any]) -> bool:
        return (
            _needs_build(collection)
            or _has_long_log(collection)
            or collection.is_fold_due
            or _has_idle_tail(collection)
            or self._is_overdue(erasure_due_since(collection))
        )

    def _is_overdue(self, since: float | None) -> bool:
        return since is not None and time.time() - since > self._erase_after

    def _work(self, collection: Collection[Any, Any]) -> None:
        task, is_idle = (
            collection.context.task(cancelled=self._stopping),
            _has_idle_tail(collection),
        )
        try:
            if needs_fold := is_idle or collection.is_fold_due:
                collection.fold(task)
            if needs_fold or _has_long_log(collection):  # Early, since a build may keep failing.
                shorten_log(collection)
            if self._is_overdue(erasure_due_since(collection)):
                erase(collection, task)
            if is_idle or _needs_build(collection):
                build(collection, task)
        except (CancelledError, NotFoundError):
            pass
        except Exception as error:
            collection.build_error = as_problem(error).document()
            self._failed_at[collection.record.id] = time.monotonic()
            logger.warning("%s could not be built: %s", collection.name, error)
        release_memory()

    def _scrub(self) -> None:
        try:
            self._store.scrub()
        except ProblemError as error:
            self._failed_at[_STORE] = time.monotonic()
            logger.warning("Deleted data could not be erased from the database: %s", error)


def _needs_build(collection: Collection[Any, Any]) -> bool:
    parts, recipes = collection.snapshot.parts, collection.recipes(collection.config)
    return is_due(parts, collection.log.row_changes) or any(
        part.sealed and missing(part, recipes) for part in parts
    )


def _has_long_log(collection: Collection[Any, Any]) -> bool:
    return collection.log.is_long(collection.snapshot.pending.length)


def _has_idle_tail(collection: Collection[Any, Any]) -> bool:
    log = collection.log
    length, idle = (
        len(log.kinds) + collection.snapshot.pending.length,
        time.monotonic() - log.written_at,
    )
    return length > 0 and idle > max(_LEAST_IDLE, _MOST_IDLE / length)
