"""What every kind of named resource has in common."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Any, ClassVar, Generic, NamedTuple, TypeVar

import orjson
from pydantic import BaseModel, ConfigDict, Field

from nearfar_engine import Pool, Task
from nearfar_server.cluster import Placement
from nearfar_server.errors import NotFoundError, OwnerOnlyError, quoted
from nearfar_server.memory import Accountant, hold
from nearfar_server.settings import Settings
from nearfar_server.storage import Arrays, Contents, Record, Store


class Schema(BaseModel):
    """JSON from outside: no unknown field, and no conversion between types."""

    # A cached value would outlive its body, and keep the memory around it from being freed.
    model_config = ConfigDict(
        extra="forbid",
        strict=True,
        frozen=True,
        cache_strings="keys",
        use_attribute_docstrings=True,
    )
    bytes_per_object: ClassVar[int] = 280
    """The memory that each JSON object in such a body takes once it is parsed."""


Config = TypeVar("Config", bound=Schema)
Seed = Annotated[
    int,
    Field(
        ge=0,
        le=2**63 - 1,
        description="The seed of all random choices, which makes them repeatable.",
    ),
]

FIXED = "fixed"
"""The label of the random matrices that a resource keeps for life."""

_committers = partial(ThreadPoolExecutor, 64, "nearfar-commit")


@dataclass(frozen=True)
class Context:
    """What resources share."""

    settings: Settings
    pool: Pool
    """For queries."""
    task_pool: Pool
    """For jobs and other long work. It is separate, so that they never take a query's thread."""
    memory: Accountant
    find: Callable[[type[Any], str], Any]
    """Gives another resource by its kind and name."""
    workers: int
    """The number of query workers, or 0 if one process does everything."""
    owned_store: Store | None = None
    """None in a query worker."""
    cluster: Placement | None = None
    committers: Executor = field(default_factory=_committers)
    """Each thread commits the waiting writes of one collection, and mostly waits for the disk."""

    @property
    def store(self) -> Store:
        if self.owned_store is None:
            raise OwnerOnlyError
        return self.owned_store

    def task(self, **reporting: Any) -> Task:
        """What it reserves goes to the reservation of the work that runs it."""
        return Task(self.task_pool, self.memory.room_for_work, hold=hold, **reporting)


class Size(NamedTuple):
    """In bytes, and in all of the server's processes."""

    total: int = 0
    dead: int = 0
    """The part that a rewrite would free: dead rows, and the workers' copies of recent writes."""

    @property
    def live(self) -> int:
        return self.total - self.dead


class Resource(ABC, Generic[Config]):
    """Its record's document holds the configuration as it is now, and as it was created."""

    kind: ClassVar[str]
    noun: ClassVar[str]
    schema: type[Config]

    def __init__(self, context: Context, record: Record) -> None:
        self.context, self.record, self.name = context, record, str(record.name)
        self.config = self.parse(record.document["config"])
        self.deleted = threading.Event()
        self._lock = threading.Lock()
        self._counted: Size | None = None
        """What the accountant was last told. None in a worker's or a backup's copy."""

    @classmethod
    def settled(cls, config: Config, context: Context) -> Config:
        """A requested configuration in the one form in which it is stored and compared."""
        return config

    def parse(self, config: Mapping[str, Any]) -> Config:
        return self.schema.model_validate_json(orjson.dumps(config))

    def prepare(self) -> Arrays | None:
        """Check a new resource's configuration, and give any arrays that it keeps for life.

        This may be slow. It stores nothing, and runs outside the catalog's lock.
        """
        return None

    def add_to_record(self, **entries: Any) -> None:
        """Within `prepare`: values to store with the resource, so that a restart gets the same."""
        self.record = self.record.with_entries(entries)

    @property
    def derived(self) -> dict[str, Any]:
        return dict(self.record.document.get("derived", {}))

    @property
    def needs(self) -> str | None:
        """The name of a resource that must outlive this one."""
        return None

    @property
    def pool(self) -> Pool:
        """The threads in which its queries run."""
        return self.context.pool

    @property
    def is_replicated(self) -> bool:
        """Whether query workers hold it too."""
        return True

    @abstractmethod
    def load(self, stored: Contents) -> None: ...

    @property
    @abstractmethod
    def size(self) -> Size: ...

    def start_counting(self) -> None:
        """From now on, its size counts against the memory budget."""
        self._counted = Size()
        self._recount(self.size)

    def _recount(self, now: Size) -> None:
        if (before := self._counted) is not None:
            self._counted = now
            self.context.memory.record(now.live - before.live, now.dead - before.dead)

    def describe(self) -> dict[str, Any]:
        return {"name": self.name, **self.config.model_dump(mode="json"), **self.derived}

    def delete(self) -> None:
        with self.writing():
            self.context.store.delete(self.record)
            self.deleted.set()
            self._recount(Size())

    @contextmanager
    def writing(self) -> Iterator[None]:
        """One change at a time, and none after the resource is gone."""
        with self._lock:
            if self.deleted.is_set():
                raise NotFoundError(f"the {self.noun} {quoted(self.name)} has been deleted")
            yield
