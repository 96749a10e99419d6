"""A worker's resources by name."""

import threading
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from nearfar_engine import Pool
from nearfar_server.catalog.registry import Kind
from nearfar_server.catalog.replica.follower import Follower, Sources
from nearfar_server.catalog.resource import Context, Resource
from nearfar_server.catalog.resources.alias import Alias
from nearfar_server.errors import OwnerOnlyError
from nearfar_server.memory import Accountant
from nearfar_server.settings import Settings
from nearfar_server.storage import CommitCounts, Reader

_UPDATERS = 8
"""Threads. A slow update of one resource is not to hold up those of the others."""


class Replica:
    """A `ReadableCatalog`. For whatever it lacks, it raises `OwnerOnlyError`; so it is the owner
    that reports a name that is unknown, or data that is damaged."""

    def __init__(self, settings: Settings, counts: CommitCounts, memory: Accountant) -> None:
        self.settings, self.pool = settings, Pool(settings.threads_per_worker)
        self.context = Context(
            settings,
            self.pool,
            Pool(settings.threads_per_worker),
            memory,
            self.get,
            settings.workers,
        )
        self.ready = threading.Event()
        updaters = ThreadPoolExecutor(_UPDATERS, "nearfar-update")
        loader = ThreadPoolExecutor(1, "nearfar-load")
        self._sources = Sources(Reader(settings.data_dir), counts, self.context, updaters, loader)
        self._followers: dict[str, Follower] = {}
        self._listed_at = -1
        """The total of commits when the names were last read."""

    def close(self) -> None:
        sources = self._sources
        for threads in (sources.updaters, sources.loader, self.pool, self.context.task_pool):
            threads.shutdown()
        sources.reader.close()

    def get(self, kind: type[Kind], name: str) -> Kind:
        resource = self._current(name)
        if isinstance(resource, Alias):
            resource = self._current(resource.needs)
        if not isinstance(resource, kind):
            raise OwnerOnlyError
        return resource

    def follow(self) -> list[Future[None]]:
        """Start the updates that are due. Call it often, and from one thread: queries then seldom
        wait, and the memory and files of what was deleted are soon freed."""
        if (total := self._sources.counts.total) != self._listed_at:
            with self._sources.reader.transaction() as stored:
                names, known = stored.names(), self._followers
            self._followers = {
                name: known.get(name) or Follower(name, self._sources) for name in names
            }
            self._listed_at = total
        return [one.start_update() for one in self._followers.values() if one.needs_update]

    def _current(self, name: str) -> Resource[Any]:
        if (follower := self._followers.get(name)) is None:
            raise OwnerOnlyError
        return follower.current()
