"""A resource that holds items: how a write becomes durable and visible, and how it comes back."""

import time
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, Generic, NamedTuple

from nearfar_server.catalog.collection.columns import Columns, Ragged, gather
from nearfar_server.catalog.collection.ids import IdLookup
from nearfar_server.catalog.collection.layers import AttributeLayers
from nearfar_server.catalog.collection.log import (
    DELETED,
    LOG_END,
    UPDATED,
    Log,
    log_label,
    logged_numbers,
)
from nearfar_server.catalog.collection.merging import absorbs
from nearfar_server.catalog.collection.parts import Body, Built, Part, Recipe, Snapshot
from nearfar_server.catalog.collection.stored_parts import (
    SavedChanges,
    columns_label,
    stored_keys,
    stored_structures,
    with_stored_changes,
)
from nearfar_server.catalog.collection.upserts import kept_attributes, with_last_given_attributes
from nearfar_server.catalog.resource import Config, Context, Resource
from nearfar_server.storage import Arrays, Contents, GroupCommit, Record, Staged

MakeJobRecord = Callable[[Snapshot[Any]], Record]
"""Given the collection as a job leaves it, the job's record. The two are committed together."""

_UNNUMBERED = "entry"
"""The label under which an entry is staged. It gets its number when it is committed."""
_TO_MAKE_ROOM = "delete items, or raise NEARFAR_MEMORY_BUDGET"


class LogEntry(NamedTuple):
    """One entry of the log, on disk but not yet committed."""

    columns: Columns
    staged: Staged
    part: Part[Any] | None
    """Its items, if it adds any."""


class Write(NamedTuple):
    entries: Callable[[Snapshot[Any]], list[LogEntry]]
    """Given the collection as all earlier writes leave it, the entries to log."""
    stack: ExitStack
    """Removes what was staged and not committed."""


class Collection(Resource[Config], Generic[Config, Body]):
    def __init__(self, context: Context, record: Record) -> None:
        super().__init__(context, record)
        self.snapshot: Snapshot[Body] = Snapshot()
        self.log = Log()
        self.written_at = 0.0
        """When items were last added or deleted."""
        self.build_error: Mapping[str, Any] | None = None
        self.saved_changes = SavedChanges()
        self._commits = GroupCommit[Write, Snapshot[Body]]()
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

    def changed(self, changes: Any) -> Config:
        """The configuration that a build with these changes leads to, once they are checked."""
        return self.config

    def check_count(self, count: int) -> None:
        """May refuse a write after which the collection would hold so many items."""

    @property
    def memory_bytes(self) -> int:
        return self._memory_of(self.snapshot.parts)

    def _memory_of(self, parts: Sequence[Part[Body]]) -> int:
        """In all of the server's processes."""
        held = sum(part.memory_bytes for part in parts)
        if not (self.context.workers and self.is_replicated):
            return held
        return held + self.context.workers * sum(part.unshared_bytes for part in parts)

    def describe(self) -> dict[str, Any]:
        snapshot, recipes = self.snapshot, self.recipes(self.config)
        unbuilt = [part for part in snapshot.parts if missing(part, recipes) or not part.sealed]
        return super().describe() | {
            "count": snapshot.count,
            "memory_bytes": self.memory_bytes,
            "segments": sum(part.sealed for part in snapshot.parts),
            "unbuilt": sum(part.count for part in unbuilt),
            "build_error": self.build_error,
        }

    def new_part(self, key: int, columns: Columns) -> Part[Body]:
        if "ids" not in columns.ragged:
            none = AttributeLayers.of(Ragged.blank(0))
            return Part(key, columns, none, None, self.assemble(columns, {}))
        # Sets that were stored in format 1 have no attributes.
        texts = columns.ragged.get("attributes") or Ragged.blank(len(columns))
        columns = Columns.of({n: one for n, one in columns.by_name().items() if n != "attributes"})
        lookup = IdLookup(columns.ragged["ids"])
        return Part(key, columns, AttributeLayers.of(texts), lookup, self.assemble(columns, {}))

    def equipped(self, part: Part[Body], structures: Mapping[str, Built]) -> Part[Body]:
        body = self.assemble(part.columns, {name: b.structure for name, b in structures.items()})
        return replace(part, body=body, structures=structures)

    def append(self, columns: Columns) -> int:
        """Add rows, in place of any with the same ids. Returns the number of items now held.

        A row whose attributes are blank keeps those of the row that it replaces.
        """
        return self.append_all([columns])

    def append_all(self, writes: Iterable[Columns], job_record: MakeJobRecord | None = None) -> int:
        """All of them or none. Returns the number of items now held."""
        with ExitStack() as stack:
            staged = list(self._staged(writes, stack))
            write = Write(lambda _: staged, stack)
            if job_record is None:
                return self._commits.submit(write, self._commit_group).count
            with self.writing():
                entries, after = self._entries_and_result(write, self.snapshot, self.log.next)
                self._commit(entries, after, job_record(after))
                return after.count

    def modify(self, plan: Callable[[Snapshot[Body]], Columns]) -> None:
        """Log the entry that `plan` makes. No other write comes between its reading and that."""
        with ExitStack() as stack:
            write = Write(lambda snapshot: list(self._staged([plan(snapshot)], stack)), stack)
            self._commits.submit(write, self._commit_group)

    def _staged(self, writes: Iterable[Columns], stack: ExitStack) -> Iterator[LogEntry]:
        """The slow part of writing. What is not committed goes when `stack` closes."""
        task, size = self.context.task(), 0
        for columns in filter(len, writes):
            part = self._part_of(columns)
            if part and part.lookup and (keep := part.lookup.last_of_each()) is not None:
                columns = gather([(with_last_given_attributes(columns, part.lookup), keep)])
                part = self._part_of(columns)
            if part:
                size += self._memory_of([part])
                task.reserve(size, "these items", _TO_MAKE_ROOM)
            staged = stack.enter_context(self.context.store.stage({_UNNUMBERED: columns.arrays}))
            yield LogEntry(columns, staged, part)

    def _part_of(self, entry: Columns) -> Part[Body] | None:
        """It gets its key when the entry gets its number."""
        return None if entry.ragged.keys() & {DELETED, UPDATED} else self.new_part(-1, entry)

    def _commit_group(self, writes: list[Write]) -> list[Snapshot[Body] | Exception]:
        """Each write sees those before it. One that fails is left out, and the others go on."""
        outcomes: list[Snapshot[Body] | Exception] = []
        with self.writing():
            after, entries = self.snapshot, list[LogEntry]()
            for write in writes:
                try:
                    own, changed = self._entries_and_result(
                        write, after, self.log.next + len(entries)
                    )
                except Exception as error:
                    outcomes.append(error)
                else:
                    after, entries = changed, entries + own
                    outcomes.append(after)
            if entries:
                self._commit(entries, after)
        return outcomes

    def _entries_and_result(
        self, write: Write, snapshot: Snapshot[Body], first: int
    ) -> tuple[list[LogEntry], Snapshot[Body]]:
        """A write's entries, numbered from `first`, and the collection after them.

        This stages the updates that keep attributes, and may refuse the write.
        """
        logged = list[LogEntry]()
        for entry in write.entries(snapshot):
            own = [entry, *self._staged(kept_attributes(snapshot, entry.columns), write.stack)]
            snapshot = self._applied(snapshot, own, first + len(logged))
            logged += own
        if any(UPDATED in entry.columns.ragged for entry in logged):
            self._reserve_update(snapshot)
        if logged:
            self.check_count(snapshot.count)
        return logged, snapshot

    def _reserve_update(self, after: Snapshot[Body]) -> None:
        """Its size is known only once its columns are built. One that frees memory always fits."""
        if (growth := self._memory_of(after.parts) - self._memory_of(self.snapshot.parts)) > 0:
            self.context.task().reserve(growth, "this write", _TO_MAKE_ROOM)

    def _applied(
        self, snapshot: Snapshot[Body], entries: list[LogEntry], first: int
    ) -> Snapshot[Body]:
        """`first` is the number of the first entry."""
        for number, (columns, _, part) in enumerate(entries, first):
            if UPDATED in columns.ragged:
                snapshot = snapshot.with_attributes(
                    columns.ragged[UPDATED], columns.ragged["attributes"]
                )
            elif ids := columns.ragged.get(DELETED) or columns.ragged.get("ids"):
                snapshot = snapshot.without(ids)
            if part:
                snapshot = self._appended(snapshot, replace(part, key=number))
        return snapshot

    def _appended(self, snapshot: Snapshot[Body], part: Part[Body]) -> Snapshot[Body]:
        """Small fresh parts are joined, so that a query meets few of them."""
        parts, run = list(snapshot.parts), [part]
        while parts and parts[-1].key >= self._first_unfrozen and absorbs(parts[-1], run):
            run.insert(0, parts.pop())
        if len(run) > 1:
            columns = gather([(one.all_columns(), one.alive) for one in run])
            part = replace(self.new_part(run[0].key, columns), is_joined=True)
        return Snapshot([*parts, part])

    def _commit(
        self, entries: list[LogEntry], after: Snapshot[Body], job: Record | None = None
    ) -> None:
        for number, (_, staged, _) in enumerate(entries, self.log.next):
            staged.bundles = {log_label(number): staged.bundles[_UNNUMBERED]}
        self.context.store.commit(self.record, *(entry.staged for entry in entries), job=job)
        self._advance(entries, after)

    def _advance(self, entries: list[LogEntry], after: Snapshot[Body]) -> None:
        for entry in entries:
            self.log.add(entry.columns)
            if UPDATED not in entry.columns.ragged:
                self.written_at = time.monotonic()
        self.snapshot = after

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
        for number in logged_numbers(stored.labels):
            self.log.next = number
            self.replay(stored, 1)
        self.log.next = max(self.log.next, self.record.document.get(LOG_END, 0))

    def replay(self, stored: Contents, count: int) -> None:
        """Apply the next entries of the log. They become visible together."""
        first = self.log.next
        entries = [stored.read(log_label(first + n), self._logged_entry) for n in range(count)]
        self._advance(entries, self._applied(self.snapshot, entries, first))

    def _logged_entry(self, arrays: Arrays) -> LogEntry:
        return LogEntry(columns := Columns(arrays), Staged(), self._part_of(columns))

    def _load_part(self, stored: Contents, key: int) -> Part[Body]:
        part = stored.read(columns_label(key), lambda arrays: self.new_part(key, Columns(arrays)))
        part = with_stored_changes(part, stored)
        structures = stored_structures(key, stored, self.recipes(self.config), self.name)
        return self.stored(self.equipped(part, structures), is_new=False)


def missing(part: Part[Any], recipes: Iterable[Recipe]) -> list[Recipe]:
    held = {(name, built.edition) for name, built in part.structures.items()}
    return [recipe for recipe in recipes if (recipe.name, recipe.edition) not in held]
