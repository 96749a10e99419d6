"""A resource that holds items: what an entry of the log does to it, and how it is loaded."""

import threading
import time
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Generic

from nearfar_engine import Task
from nearfar_server.catalog.collection.columns import Columns, Ragged, gather
from nearfar_server.catalog.collection.ids import Id, IdLookup
from nearfar_server.catalog.collection.layers import AttributeLayers
from nearfar_server.catalog.collection.log import LOG_END, Entry, Kind, Log, log_label, logged_in
from nearfar_server.catalog.collection.merging import absorbs
from nearfar_server.catalog.collection.parts import Body, Built, Part, Recipe, Snapshot
from nearfar_server.catalog.collection.stored_parts import (
    SavedChanges,
    columns_label,
    stored_keys,
    stored_structures,
    with_stored_changes,
)
from nearfar_server.catalog.collection.write_queue import WriteQueue
from nearfar_server.catalog.resource import Config, Context, Resource, Size
from nearfar_server.storage import LARGEST_INLINE, Arrays, Contents, Record

MakeJobRecord = Callable[[Snapshot[Any]], Record]
"""Given the collection as a job leaves it, the job's record. The two are committed together."""

UNERASED_SINCE = "unerased_since"
"""In a collection's record: the time since which deleted data may be on disk, or None."""


class Collection(Resource[Config], Generic[Config, Body]):
    upserts_delete_data: ClassVar[bool] = False
    """Whether what an upsert replaces has to be erased, like what is deleted."""

    def __init__(self, context: Context, record: Record) -> None:
        super().__init__(context, record)
        self.snapshot: Snapshot[Body] = Snapshot()
        self.building = threading.Lock()
        """Held by the one build, erasure or reclaiming that may replace parts."""
        self.log, self.queue = Log(), WriteQueue[Any]()
        self.rows_written_at = 0.0
        """When rows were last added or deleted."""
        self.deleted_at: float | None = None
        """The time of the first write that may have deleted data, since the last erasure began."""
        self.build_error: Mapping[str, Any] | None = None
        self.saved_changes = SavedChanges()
        self._first_unfrozen = 0
        """Parts with this key or a later one may still absorb new writes."""

    @abstractmethod
    def recipes(self, config: Config) -> list[Recipe]:
        """The structures that a sealed part should have, in the order in which to build them."""

    @abstractmethod
    def assemble(self, columns: Columns, structures: Mapping[str, Any]) -> Body:
        """Put a part together for searching. Any of its structures may be missing."""

    def stored(self, part: Part[Body], is_new: bool) -> Part[Body]:
        """A sealed part as it is held from now on, given that all of it is on disk."""
        return part

    def bytes_to_come(self, part: Part[Body]) -> int:
        """What each process will add to a part in order to search it. It counts as stored."""
        return 0

    def changed(self, changes: Any) -> Config:
        """The configuration that a build with these changes leads to, once they are checked."""
        return self.config

    def before_build(self, config: Config, task: Task) -> None:
        """May put part of a build's new configuration into effect ahead of the build."""

    def check_count(self, count: int) -> None:
        """May refuse a write after which the collection would hold so many items."""

    def current(self, ids: Sequence[Id] | None = None) -> Snapshot[Body]:
        """What a query sees: rows that have had all events, and hold nothing that has expired.

        With `ids`, only the rows of those items need be so.
        """
        return self.snapshot

    def fold(self, task: Task) -> None:
        """Store the rows as `current` has them now."""

    def rows_for_new_sets(self, snapshot: Snapshot[Body]) -> Iterable[Entry]:
        """The entries after which every item has a row, even if it has had only events."""
        return ()

    @property
    def is_fold_due(self) -> bool:
        return False

    @property
    def data_expires(self) -> bool:
        """Whether it can come to hold deleted data without any write."""
        return False

    @property
    def size(self) -> Size:
        return self.size_of(self.snapshot)

    def size_of(self, snapshot: Snapshot[Body]) -> Size:
        if snapshot.size is None:
            snapshot.size = self._measured(snapshot)
        return snapshot.size

    def _measured(self, snapshot: Snapshot[Body]) -> Size:
        copies = self.context.workers if self.context.workers and self.is_replicated else 0
        total, dead = (1 + copies) * snapshot.pending.nbytes, 0.0
        for part in snapshot.parts:
            own = part.memory_bytes + (1 + copies) * self.bytes_to_come(part)
            spare = 0
            if copies:
                own, spare = own + copies * part.unshared_bytes, copies * part.shareable_bytes
            total, dead = total + own, dead + spare + (own - spare) * part.dead_share
        return Size(total, int(dead))

    def publish(self, after: Snapshot[Body]) -> None:
        """Queries see this snapshot from now on."""
        before, self.snapshot = self.snapshot, after
        if self._counted and not after.differs_only_in_events(before):
            self._count_while_read(before.parts, after.parts)
        self._recount(self.size)

    def delete(self) -> None:
        super().delete()
        self._count_while_read(self.snapshot.parts, ())

    def _count_while_read(self, old: Iterable[Part[Body]], new: Iterable[Part[Body]]) -> None:
        """What only old parts hold is counted until the work that reads them has ended."""
        old, new = set(old), set(new)
        kept = {id(holder) for part in new - old for holder, _ in part.holders}
        for holder, size in (one for part in old - new for one in part.holders):
            if size > LARGEST_INLINE and id(holder) not in kept:
                self.context.memory.count_while_alive(holder, size)

    def describe(self) -> dict[str, Any]:
        snapshot, recipes = self.snapshot, self.recipes(self.config)
        unbuilt = [part for part in snapshot.parts if missing(part, recipes) or not part.sealed]
        count = sum(part.count for part in unbuilt) + snapshot.pending.sets
        return super().describe() | {
            "count": snapshot.count,
            "memory_bytes": self.size.total,
            "segments": sum(part.sealed for part in snapshot.parts),
            "unbuilt": min(count, snapshot.count),
            "build_error": self.build_error,
        }

    def new_part(self, key: int, columns: Columns) -> Part[Body]:
        if "ids" not in columns.ragged:
            none = AttributeLayers.of(Ragged.blank(0))
            return Part(key, columns, none, None, self.assemble(columns, {}))
        texts = columns.ragged["attributes"]
        columns = Columns.of({n: one for n, one in columns.by_name().items() if n != "attributes"})
        lookup = IdLookup(columns.ragged["ids"])
        return Part(key, columns, AttributeLayers.of(texts), lookup, self.assemble(columns, {}))

    def equipped(self, part: Part[Body], structures: Mapping[str, Built]) -> Part[Body]:
        body = self.assemble(part.columns, {name: b.structure for name, b in structures.items()})
        return replace(part, body=body, structures=structures)

    def applied(self, snapshot: Snapshot[Body], entry: Entry, number: int) -> Snapshot[Body]:
        """The collection after the entry with this number."""
        columns = entry.columns
        match entry.kind:
            case Kind.UPSERT:
                part = replace(entry.part or self.new_part(number, columns), key=number)
                return self.with_part(snapshot, part, self._first_unfrozen)
            case Kind.DELETE:
                return snapshot.without(columns.ragged["ids"])
            case Kind.UPDATE:
                return snapshot.with_attributes(columns.ragged["ids"], columns.ragged["attributes"])
            case Kind.EVENTS:
                return snapshot.with_events(columns)
            case Kind.PENDING:
                return Snapshot(snapshot.parts).with_events(columns)

    def with_part(self, snapshot: Snapshot[Body], part: Part[Body], first: int) -> Snapshot[Body]:
        """The part's rows replace any with their ids. Small fresh parts with the key `first` or a
        later one are joined, so that a query meets few of them."""
        if part.lookup:
            snapshot = snapshot.without(part.columns.ragged["ids"])
        parts, run = list(snapshot.parts), [part]
        while parts and parts[-1].key >= first and absorbs(parts[-1], run):
            run.insert(0, parts.pop())
        if len(run) > 1:
            columns = gather([(one.all_columns(), one.alive) for one in run])
            part = replace(self.new_part(run[0].key, columns), is_joined=True)
        return Snapshot([*parts, part], snapshot.pending)

    def advance(self, entries: Sequence[Entry], after: Snapshot[Body]) -> None:
        """Make entries visible that are in the stored log."""
        for entry in entries:
            self.log.add(entry)
            if entry.kind.changes_rows:
                self.rows_written_at = time.monotonic()
        self.publish(after)

    def freeze(self) -> Snapshot[Body]:
        """The present parts. Until they are replaced, only their masks and attributes change."""
        with self.writing():
            self._first_unfrozen = self.log.next
            return self.snapshot

    def load(self, stored: Contents) -> None:
        keys, pool = stored_keys(stored.labels), self.context.task_pool
        self.snapshot = Snapshot(pool.spread(partial(self._load_part, stored), keys))
        self.saved_changes.note_saved(self.snapshot.parts)
        self._first_unfrozen = self.log.next = max(keys, default=-1) + 1
        for number, kind in logged_in(stored.labels):
            self.log.next = number
            self.replay(stored, [kind])
        self.log.next = max(self.log.next, self.record.document.get(LOG_END, 0))

    def replay(self, stored: Contents, kinds: Sequence[Kind]) -> None:
        """Apply the next entries of the log, which are of these kinds. They appear together."""
        snapshot, entries = self.snapshot, list[Entry]()
        for number, kind in enumerate(kinds, self.log.next):
            entries.append(stored.read(log_label(number, kind), partial(self._entry_of, kind)))
            snapshot = self.applied(snapshot, entries[-1], number)
        self.advance(entries, snapshot)

    def _entry_of(self, kind: Kind, arrays: Arrays) -> Entry:
        columns = Columns(arrays)
        return Entry(kind, columns, self.new_part(-1, columns) if kind is Kind.UPSERT else None)

    def _load_part(self, stored: Contents, key: int) -> Part[Body]:
        part = stored.read(columns_label(key), lambda arrays: self.new_part(key, Columns(arrays)))
        part = with_stored_changes(part, stored)
        structures = stored_structures(key, stored, self.recipes(self.config), self.name)
        return self.stored(self.equipped(part, structures), is_new=False)


def missing(part: Part[Any], recipes: Iterable[Recipe]) -> list[Recipe]:
    held = {(name, built.edition) for name, built in part.structures.items()}
    return [recipe for recipe in recipes if (recipe.name, recipe.edition) not in held]
