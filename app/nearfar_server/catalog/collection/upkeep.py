"""Work in the background: folding events, building, sealing idle tails, reclaiming and erasing."""

import math
import threading
import time
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Any

from nearfar_engine import CancelledError, Task
from nearfar_server.cancellation import current_check
from nearfar_server.catalog.collection.base import Collection, missing
from nearfar_server.catalog.collection.building import build
from nearfar_server.catalog.collection.checkpoints import shorten_log
from nearfar_server.catalog.collection.erasure import erase, scrub, unerased_since
from nearfar_server.catalog.collection.merging import is_due, is_small
from nearfar_server.catalog.collection.parts import fresh_among
from nearfar_server.catalog.collection.rewrites import reclaim
from nearfar_server.catalog.collection.turns import BuildTurns
from nearfar_server.catalog.resource import Context
from nearfar_server.errors import MemoryBusyError, NotFoundError, ProblemError, as_problem, logger
from nearfar_server.jobs import Jobs
from nearfar_server.memory import release_memory
from nearfar_server.times import seconds_in

Step = Callable[[Collection[Any, Any], Task], None]

_TICK, _RECLAIM_TICK = 0.25, 0.05
_QUIET = 0.5
_PATIENCE = 5.0
"""Seconds for which writes that never pause may put off a build, if they come in bulk."""
_LEAST_IDLE, _MOST_IDLE = 2.0, 60.0
"""Seconds without a write after which a tail is sealed: a long one, and one of a single entry."""
_RETRY = 60.0
_STORE = "store"
"""Stands for scrubbing the database, among the kinds of work that have failed."""
_SHARE_BEFORE_ERASURE = 0.5
"""Erasure starts after this share of `erase_within`, so that the rest is left for the work."""


class Upkeep:
    def __init__(
        self,
        context: Context,
        jobs: Jobs,
        turns: BuildTurns,
        collections: Callable[[], Iterable[Collection[Any, Any]]],
    ) -> None:
        self._context, self._jobs, self._turns = context, jobs, turns
        self._collections = collections
        self._builds: dict[str, Future[None]] = {}
        """By collection, those that are queued or running."""
        self._erase_after = _SHARE_BEFORE_ERASURE * seconds_in(context.settings.erase_within)
        self._due_since: dict[str, float] = {}
        self._retry_at: dict[Hashable, float] = {}
        self._stopping = threading.Event()
        rounds = (
            (self._build_round, _TICK),
            (self._log_round, _TICK),
            (self._reclaim_round, _RECLAIM_TICK),
        )
        self._threads = [
            threading.Thread(target=self._repeat, args=one, name="nearfar-upkeep", daemon=True)
            for one in rounds
        ]

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        self._stopping.set()
        for thread in filter(threading.Thread.is_alive, self._threads):
            thread.join()

    def _repeat(self, one_round: Callable[[], None], pause: float) -> None:
        while not self._stopping.wait(pause):
            try:
                one_round()
            except Exception:
                logger.exception("Background maintenance failed, and will be tried again")
                self._stopping.wait(_RETRY)

    def _log_round(self) -> None:
        """This work has a thread of its own, so that logs stay short during a long build."""
        self._jobs.expire()
        for collection in self._collections():
            is_due = collection.is_fold_due or _has_long_log(collection)
            if is_due and not self._has_failed((_shorten, collection.record.id)):
                self._try(_shorten, collection)
        if self._is_overdue(self._context.store.unscrubbed_since) and not self._has_failed(_STORE):
            try:
                scrub(self._context)
            except ProblemError as error:
                self._retry_at[_STORE] = time.monotonic() + _RETRY
                logger.warning("Deleted data could not be erased from the database: %s", error)

    def _reclaim_round(self) -> None:
        """While memory is short, free the dead rows of the collection that has the most."""
        memory = self._context.memory
        while memory.can_reclaim and memory.is_short and not self._stopping.is_set():
            idle = [
                one
                for one in self._collections()
                if not (one.building.locked() or self._has_failed((reclaim, one.record.id)))
            ]
            if not memory.is_worth_reclaiming(sum(one.size.dead for one in idle)):
                return
            collection = max(idle, key=lambda one: one.size.dead)
            if collection.building.acquire(blocking=False):
                try:
                    self._try(reclaim, collection)
                finally:
                    collection.building.release()

    def _build_round(self) -> None:
        self._builds = {key: one for key, one in self._builds.items() if not one.done()}
        idle = (one for one in self._collections() if one.record.id not in self._builds)
        due, now = list(filter(self._due_steps, idle)), time.monotonic()
        self._due_since = {c.record.id: self._due_since.get(c.record.id, now) for c in due}
        for collection in due:
            key = collection.record.id
            patience = _QUIET if is_small(fresh_among(collection.snapshot.parts)) else _PATIENCE
            if now - collection.rows_written_at > _QUIET or now - self._due_since[key] > patience:
                self._builds[key] = self._jobs.lanes.submit(key, partial(self._build, collection))

    def _due_steps(self, collection: Collection[Any, Any]) -> list[Step]:
        is_due: dict[Step, bool] = {
            erase: self._is_overdue(unerased_since(collection)),
            _seal: _needs_build(collection) or _has_idle_tail(collection),
        }
        return [s for s in is_due if is_due[s] and not self._has_failed((s, collection.record.id))]

    def _build(self, collection: Collection[Any, Any]) -> None:
        task = self._context.task(cancelled=self._stopping)
        is_erasing = erase in self._due_steps(collection)
        with (
            suppress(CancelledError),
            self._turns.turn(collection, collection.config, is_erasing, task),
        ):
            for step in self._due_steps(collection):
                self._try(step, collection)
        release_memory()

    def _is_overdue(self, since: float | None) -> bool:
        return since is not None and time.time() - since > self._erase_after

    def _has_failed(self, key: Hashable) -> bool:
        """Whether this work has failed so lately that it is not yet to be tried again."""
        if time.monotonic() >= self._retry_at.get(key, math.inf):
            del self._retry_at[key]
        return key in self._retry_at

    def _try(self, step: Step, collection: Collection[Any, Any]) -> None:
        task = self._context.task(cancelled=self._stopping)
        current_check.set(task.check)
        try:
            step(collection, task)
        except (CancelledError, NotFoundError, MemoryBusyError):
            pass  # If it is still due, the next round takes it up again.
        except Exception as error:
            collection.build_error = as_problem(error).document()
            self._retry_at[step, collection.record.id] = time.monotonic() + _RETRY
            logger.warning("%s could not be built: %s", collection.name, error)


def _shorten(collection: Collection[Any, Any], task: Task) -> None:
    if collection.is_fold_due:
        collection.fold(task)
    shorten_log(collection)


def _seal(collection: Collection[Any, Any], task: Task) -> None:
    if _has_idle_tail(collection):
        collection.fold(task)
    build(collection, task)


def _needs_build(collection: Collection[Any, Any]) -> bool:
    parts, recipes = collection.snapshot.parts, collection.recipes(collection.config)
    return is_due(parts, collection.log.row_changes) or any(
        part.sealed and missing(part, recipes) for part in parts
    )


def _has_long_log(collection: Collection[Any, Any]) -> bool:
    return collection.log.is_long(collection.snapshot.pending.length)


def _has_idle_tail(collection: Collection[Any, Any]) -> bool:
    length = len(collection.log.kinds) + collection.snapshot.pending.length
    idle = time.monotonic() - collection.log.written_at
    return length > 0 and idle > max(_LEAST_IDLE, _MOST_IDLE / length)
