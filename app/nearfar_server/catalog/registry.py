"""The catalog: every resource by name."""

import re
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol, TypeVar

from nearfar_engine import Pool, Task
from nearfar_server.catalog.collection.base import Collection, MakeJobRecord
from nearfar_server.catalog.collection.building import build
from nearfar_server.catalog.collection.erasure import erase, scrub, unerased_since
from nearfar_server.catalog.collection.parts import Snapshot
from nearfar_server.catalog.collection.turns import BuildTurns
from nearfar_server.catalog.collection.upkeep import Upkeep
from nearfar_server.catalog.collection.writing import TO_MAKE_ROOM
from nearfar_server.catalog.migrations import CURRENT_FORMAT, migrate
from nearfar_server.catalog.resource import FIXED, Context, Resource, Schema
from nearfar_server.catalog.resources.alias import Alias, AliasConfig
from nearfar_server.catalog.resources.embedder import Embedder
from nearfar_server.catalog.resources.filter import Filter
from nearfar_server.catalog.resources.index import Index
from nearfar_server.catalog.resources.sets.collection import SetCollection
from nearfar_server.cluster import Placement
from nearfar_server.errors import (
    ConflictError,
    DamagedError,
    InvalidError,
    MemoryBusyError,
    NotFoundError,
    StorageError,
    logger,
    quoted,
)
from nearfar_server.jobs import Job, Jobs
from nearfar_server.memory import JOB, Accountant, Growth, Ledger, release_memory
from nearfar_server.settings import Settings
from nearfar_server.storage import CommitCounts, Record, Store

Kind = TypeVar("Kind", bound=Resource[Any])

NAME = r"[A-Za-z0-9][A-Za-z0-9._-]{0,127}"
KINDS: dict[str, type[Resource[Any]]] = {
    kind.kind: kind for kind in (Index, SetCollection, Filter, Embedder, Alias)
}
_RETRY_SECONDS = 0.25
_WRITERS = 16
"""Most of them wait for the disk, and those that wait together share a sync."""


class ReadableCatalog(Protocol):
    """What a query needs of the catalog. A query worker's replica has it too."""

    settings: Settings
    pool: Pool
    context: Context
    ready: threading.Event

    def get(self, kind: type[Kind], name: str) -> Kind: ...


class Catalog:
    """Opening one locks the data folder; `load` then reads it, and `start` puts it to work."""

    def __init__(
        self,
        settings: Settings,
        cluster: Placement | None = None,
        counts: CommitCounts | None = None,
        ledger: Ledger | None = None,
    ) -> None:
        """Give `counts` and `ledger` if query workers follow this catalog."""
        self.settings, workers = settings, settings.workers if counts else 0
        self.pool = Pool(settings.threads_per_worker if workers else settings.threads)
        store, task_pool = Store(settings.data_dir, counts), Pool(settings.threads)
        memory = Accountant(settings.memory_budget, ledger)
        self.context = Context(
            settings, self.pool, task_pool, memory, self.get, workers, store, cluster
        )
        self.writers = ThreadPoolExecutor(_WRITERS, "nearfar-write")
        """Requests that write run here, so that reads never queue behind them."""
        self.ready = threading.Event()
        self.jobs = Jobs(store, memory, settings.max_jobs)
        self._resources: dict[str, Resource[Any]] = {}
        self.unreadable: dict[str, DamagedError | StorageError] = {}
        """By name, why a resource could not be loaded."""
        self._lock = threading.RLock()
        self._turns = BuildTurns()
        self._upkeep = Upkeep(self.context, self.jobs, self._turns, self._collections)

    def load(self) -> None:
        for record in self.context.store.records():
            if record.kind in KINDS:
                resource = KINDS[record.kind](self.context, record)
                self._resources[resource.name] = resource
                try:
                    migrate(resource)
                    resource.load(self.context.store.contents(record.id))
                except (DamagedError, StorageError) as error:
                    self.unreadable[resource.name] = _with_advice(resource, error)
                    logger.error("%s", self.unreadable[resource.name])
                resource.start_counting()
        self.jobs.load()
        release_memory()

    def start(self) -> None:
        """Begin to take requests and to build in the background."""
        self._upkeep.start()
        self.ready.set()

    def close(self) -> None:
        self._upkeep.stop()
        self.writers.shutdown()
        self.jobs.close()
        self.context.committers.shutdown()
        self.pool.shutdown()
        self.context.task_pool.shutdown()
        self.context.store.close()

    def all(self, kind: type[Kind]) -> list[Kind]:
        """Those that could be read, by name."""
        named = sorted(self._resources.copy().items())
        return [one for name, one in named if isinstance(one, kind) and name not in self.unreadable]

    def get(self, kind: type[Kind], name: str) -> Kind:
        name = name if kind is Alias else self._target_of(name)
        resource = self._find(kind, name)
        if error := self.unreadable.get(name):
            raise type(error)(error)  # A new one, since each raise lengthens the traceback.
        return resource

    def kind_of(self, name: str) -> type[Resource[Any]] | None:
        resource = self._resources.get(self._target_of(name))
        return type(resource) if resource else None

    def put(self, kind: type[Kind], name: str, config: Schema, *extras: Any) -> tuple[Kind, bool]:
        """The resource, and whether it is new. `extras` go to its `prepare`."""
        if not re.fullmatch(NAME, name):
            raise InvalidError(
                f"name: {quoted(name)} is not valid; use 1 to 128 letters, digits, dots, "
                "underscores and hyphens, starting with a letter or digit"
            )
        settled, store = kind.settled(config, self.context), self.context.store
        wanted = settled.model_dump(mode="json")
        if existing := self._existing(kind, name, wanted):
            return existing, False
        document = {"config": wanted, "first": wanted, **CURRENT_FORMAT}
        resource = kind(self.context, Record(uuid.uuid4().hex, kind.kind, name, document))
        fixed = resource.prepare(*extras)
        bundles, growth = {FIXED: fixed} if fixed else {}, Growth(self.context.memory)
        with growth, store.stage(bundles) as staged, self._lock:
            # Meanwhile another request may have taken the name, or replaced what this one needs.
            if existing := self._existing(kind, name, wanted):
                return existing, False
            if kind.settled(config, self.context) != settled:
                raise ConflictError(f"{quoted(resource.needs)} was replaced just now; try again")
            growth.add(resource.size.total, f"this {kind.noun}", TO_MAKE_ROOM)
            store.commit(resource.record, staged)
            resource.start_counting()
            self._resources[name] = resource
        return resource, True

    def point(self, name: str, config: AliasConfig) -> tuple[Alias, bool]:
        """Create or switch an alias. Also tells whether it is new."""
        with self._lock:
            if (target := self._resources.get(config.target)) is None:
                raise NotFoundError(f"target: nothing is named {quoted(config.target)}")
            if isinstance(target, Alias):
                raise InvalidError("target: expected a resource, not another alias")
            if isinstance(alias := self._resources.get(name), Alias):
                alias.switch(config)
                return alias, False
            return self.put(Alias, name, config)

    def delete(self, kind: type[Kind], name: str) -> None:
        with self._lock:
            resource = self._find(kind, name)
            if users := [one for one in self._resources.values() if one.needs == name]:
                named = ", ".join(f"the {one.noun} {one.name}" for one in users[:5])
                raise ConflictError(
                    f"{quoted(name)} is in use by {named}; first delete what uses it, or point "
                    "an alias elsewhere"
                )
            resource.delete()
            del self._resources[name]
            self.unreadable.pop(name, None)
        for job in self.jobs.all():
            if job.kind in ("build", "import") and job.resource == name:
                self.jobs.cancel(job)
        del resource
        release_memory()

    def start_build(self, collection: Collection[Any, Any], changes: Schema | None = None) -> Job:
        collection.changed(changes)

        def work(job: Job) -> dict[str, Any]:
            start, result = time.perf_counter(), dict[str, Any]()
            task = self.context.task(advance=job.advance, cancelled=job.cancelled)

            def job_record(after: Snapshot[Any]) -> Record:
                result.update(count=after.count, segments=sum(part.sealed for part in after.parts))
                result.update(seconds=round(time.perf_counter() - start, 3))
                return job.record_as_done(result)

            end = time.monotonic() + JOB.patience
            try:
                while not self._try_build(collection, changes, task, job_record, end):
                    job.progress = 0.0
            finally:
                release_memory()
            return result

        return self.jobs.start("build", collection.name, work, lane=collection.record.id)

    def _try_build(
        self,
        collection: Collection[Any, Any],
        changes: Schema | None,
        task: Task,
        job_record: MakeJobRecord,
        end: float,
    ) -> bool:
        """False if it found no memory before the time `end`. It has then let go of all that it
        held, so that others can reclaim, and what it has rewritten stays."""
        config, is_erasing = collection.changed(changes), unerased_since(collection) is not None
        try:
            with self._turns.turn(collection, config, is_erasing, task):
                collection.before_build(config, task)
                if needs_erasure := unerased_since(collection) is not None:
                    erase(collection, task.part(0.5))
                elif self.context.store.unscrubbed_since is not None:
                    scrub(self.context)
                build(collection, task.part(0.5) if needs_erasure else task, config, job_record)
        except MemoryBusyError:
            if time.monotonic() > end:
                raise
            time.sleep(_RETRY_SECONDS)
            return False
        return True

    def _existing(self, kind: type[Kind], name: str, wanted: dict[str, Any]) -> Kind | None:
        """The resource of that name, if there is one. It must have the configuration wanted."""
        if (existing := self._resources.get(name)) is None:
            return None
        _check_same(existing, kind, wanted)
        return self.get(kind, name)

    def _target_of(self, name: str) -> str:
        resource = self._resources.get(name)
        return resource.needs if isinstance(resource, Alias) else name

    def _find(self, kind: type[Kind], name: str) -> Kind:
        resource = self._resources.get(name)
        if isinstance(resource, kind):
            return resource
        hint = (
            f"that name belongs to another kind of resource, under /v1/{resource.kind}"
            if resource
            else f"see GET /v1/{kind.kind}"
        )
        raise NotFoundError(f"there is no {kind.noun} named {quoted(name)}; {hint}")

    def _collections(self) -> list[Collection[Any, Any]]:
        return self.all(Collection)  # type: ignore[type-abstract]


def _with_advice(
    resource: Resource[Any], error: DamagedError | StorageError
) -> DamagedError | StorageError:
    subject = f"the {resource.noun} {quoted(resource.name)}"
    if isinstance(error, StorageError):
        return StorageError(f"{subject} is not loaded: {error}. Fix that, and restart the server")
    return DamagedError(
        f"{subject} is damaged: {error}. Restore the data folder, or delete it and upload it again"
    )


def _check_same(existing: Resource[Any], kind: type[Resource[Any]], wanted: dict[str, Any]) -> None:
    """A program that creates an index and then adds methods to it can be run twice."""
    if not isinstance(existing, kind):
        raise ConflictError(
            f"the name {quoted(existing.name)} is taken by a resource under /v1/{existing.kind}; "
            "choose another name"
        )
    first, config = (
        existing.parse(existing.record.document[key]).model_dump(mode="json")
        for key in ("first", "config")
    )
    if wanted not in (first, config):
        fields = ", ".join(f"`{field}`" for field in wanted if wanted[field] != config[field])
        raise ConflictError(
            f"the {kind.noun} {quoted(existing.name)} exists with a different {fields}; delete it "
            "first, or choose another name"
        )
