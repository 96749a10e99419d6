"""Keeping a worker's copy of one resource up to date.

A query may use the copy once that has every commit which was counted when the query asked. It waits
briefly for this, and otherwise goes to the owner. Segments from a background build hold the same
items as before, so they are loaded into a second copy while the first one answers.
"""

import math
import threading
import time
from concurrent.futures import Executor, Future, wait
from typing import Any, NamedTuple

from nearfar_server.catalog.replica.copies import Copy
from nearfar_server.catalog.resource import Context, Resource
from nearfar_server.errors import DamagedError, OwnerOnlyError, logger
from nearfar_server.memory import release_memory
from nearfar_server.storage import CommitCounts, Reader

_MAX_WAIT_SECONDS = 0.02
"""Seconds for which one update may hold up queries, and with them the event loop."""
_PAUSE_FACTOR = 4
"""After a load in the background, the next one waits this many times as long as that took. A large
build replaces one segment after another, and the workers are not to take its cores."""
_RETRY_SECONDS = 5.0
"""Until an update is tried again, after it failed for a reason other than damaged data."""


class Sources(NamedTuple):
    """What all followers of a worker share."""

    reader: Reader
    counts: CommitCounts
    context: Context
    updaters: Executor
    loader: Executor
    """For loads that no query waits for."""


class _Published(NamedTuple):
    resource: Resource[Any] | None
    """None if only the owner can answer for it."""
    commits: int
    """The resource has at least the commits that had been counted by then."""


class Follower:
    def __init__(self, name: str, sources: Sources) -> None:
        self._name, self._sources = name, sources
        self.published = _Published(None, -1)
        self._lock = threading.Lock()
        self._running: Future[None] | None = None
        self._deadline: float | None = None
        # One update runs at a time, and it alone replaces these two.
        self._copy: Copy | None = None
        self._second_copy: Future[Copy | None] | None = None
        self._next_load_at, self._retry_at = 0.0, math.inf

    def current(self) -> Resource[Any]:
        """The resource with every acknowledged write, or else an `OwnerOnlyError`."""
        wanted = self._sources.counts.of(self._name)
        while (published := self.published).commits < wanted:
            update = self.start_update()
            deadline = self._deadline = self._deadline or time.monotonic() + _MAX_WAIT_SECONDS
            if wait([update], deadline - time.monotonic()).not_done:
                raise OwnerOnlyError
        if published.resource is None:
            raise OwnerOnlyError
        return published.resource

    @property
    def needs_update(self) -> bool:
        (resource, commits), copy = self.published, self._copy
        is_behind = commits < self._sources.counts.of(self._name)
        has_old_segments = bool(resource and copy and copy.has_old_segments)
        return is_behind or has_old_segments or time.monotonic() >= self._retry_at

    def start_update(self) -> Future[None]:
        """If an update is already running, this gives that one."""
        with self._lock:
            if self._running is None or self._running.done():
                self._running, self._deadline = self._sources.updaters.submit(self._update), None
            return self._running

    def _update(self) -> None:
        commits, earlier = self._sources.counts.of(self._name), self._copy
        self._retry_at = math.inf
        try:
            self._bring_up_to_date()
        except Exception as error:
            self.published = _Published(None, commits)
            if not isinstance(error, DamagedError):
                self._retry_at = time.monotonic() + _RETRY_SECONDS
            # If a later commit has just removed a file, the update for that commit will succeed.
            if commits == self._sources.counts.of(self._name):
                logger.warning(
                    "This worker could not load %s, and forwards its queries to the owner "
                    "process: %s",
                    self._name,
                    error,
                )
            return
        self.published = _Published(self._copy.resource if self._copy else None, commits)
        if self._copy is not earlier:
            self._sources.loader.submit(release_memory)

    def _bring_up_to_date(self) -> None:
        if self._second_copy and self._second_copy.done():
            self._take_second_copy()
        if not (self._copy and self._copy.catch_up(self._sources.reader)):
            self._take_second_copy()  # Its files then need not be read twice.
            self._copy = self._load(self._copy)
        elif self._copy.has_old_segments and self._may_load_second_copy():
            self._second_copy = self._sources.loader.submit(self._load_second_copy, self._copy)

    def _may_load_second_copy(self) -> bool:
        return self._second_copy is None and time.monotonic() >= self._next_load_at

    def _take_second_copy(self) -> None:
        """Wait for its load, if that has begun. One that failed is dropped: the next checkpoint
        often removes a file that it was about to read."""
        loading, self._second_copy = self._second_copy, None
        if loading and not loading.cancel() and not loading.exception():
            self._copy = loading.result()

    def _load_second_copy(self, first: Copy) -> Copy | None:
        start = time.monotonic()
        try:
            if copy := self._load(first):
                copy.catch_up(self._sources.reader)
            return copy
        finally:
            self._next_load_at = (now := time.monotonic()) + _PAUSE_FACTOR * (now - start)

    def _load(self, earlier: Copy | None) -> Copy | None:
        return Copy.load(self._name, self._sources.reader, self._sources.context, earlier)
