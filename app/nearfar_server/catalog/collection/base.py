"""A resource that holds items: how a write becomes durable and visible, and how it comes back.

Its bundles are labelled `log/N` for write number N, and for the sealed part with key N
`part/N/columns`, `part/N/alive` and `part/N/built/NAME/EDITION`.
"""

import time
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, Generic

import numpy as np

from nearfar_engine.arrays import Mask, restore
from nearfar_server.catalog.collection.columns import Columns, gather
from nearfar_server.catalog.collection.ids import (
    Id,
    IdLookup,
    encode_ids,
    keys_of,
    keys_of_column,
    last_of_each,
)
from nearfar_server.catalog.collection.parts import Body, Built, Part, Recipe, Snapshot
from nearfar_server.catalog.resource import FIXED, Config, Context, Resource
from nearfar_server.errors import DamagedError, StorageError, logger
from nearfar_server.storage import Record, Staged

_SMALL_ROWS, _SMALL_BYTES = 512, 1 << 20
"""Small writes join the last fresh part up to this size, so that a query meets few parts."""

MakeJobRecord = Callable[[Snapshot[Any]], Record]
"""Given the collection as a job leaves it, the job's record. The two are committed together."""


def built_label(key: int, name: str, edition: str) -> str:
    return f"part/{key}/built/{name}/{edition}"


class Collection(Resource[Config], Generic[Config, Body]):
    def __init__(self, context: Context, record: Record) -> None:
        super().__init__(context, record)
        self.snapshot: Snapshot[Body] = Snapshot()
        self.log: list[int] = []
        """The numbers of the writes that a restart would replay."""
        self.written_at = 0.0
        self.build_error: Mapping[str, Any] | None = None
        self._next_write = 0
        self._growing: int | None = None
        self._stored_masks: dict[int, Mask | None] = {}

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

    @property
    def memory_bytes(self) -> int:
        return sum(part.memory_bytes for part in self.snapshot.parts)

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
        lookup = IdLookup(columns.ragged["ids"]) if "ids" in columns.ragged else None
        return Part(key, columns, lookup, self.assemble(columns, {}))

    def equipped(self, part: Part[Body], structures: Mapping[str, Built]) -> Part[Body]:
        body = self.assemble(part.columns, {name: b.structure for name, b in structures.items()})
        return replace(part, body=body, structures=structures)

    def append(self, columns: Columns) -> int:
        """Add rows, in place of any with the same ids. Returns the number of items now held."""
        return self.append_all([columns])

    def append_all(self, writes: Iterable[Columns], job_record: MakeJobRecord | None = None) -> int:
        """All of them or none. Returns the number of items now held."""
        keys_in = lru_cache(1)(_keys)  # Keys are bulky, and most calls have one write.
        store, task, size = self.context.store, self.context.task(), 0
        entries: list[tuple[Columns, Staged]] = []
        with ExitStack() as stack:
            for columns in filter(len, writes):
                if (keep := last_of_each(keys_in(columns))) is not None:
                    columns = gather([(columns, keep)])
                size += columns.nbytes
                task.reserve(size, "these items", "delete items, or raise NEARFAR_MEMORY_BUDGET")
                entries.append((columns, stack.enter_context(store.stage({"": columns.arrays}))))
            with self.writing():
                after = self.snapshot
                for key, (columns, _) in enumerate(entries, self._next_write):
                    after = self._appended(after.without(keys_in(columns)), key, columns)
                if entries or job_record:
                    self._log([staged for _, staged in entries], after, job_record)
                return after.count

    def remove(self, ids: Sequence[Id]) -> int:
        """Delete items. Returns how many there were."""
        entry = Columns.of({"deleted": encode_ids(ids, self.context.settings.max_id)})
        with self.context.store.stage({"": entry.arrays}) as staged, self.writing():
            after = self.snapshot.without(keys_of(ids))
            if deleted := self.snapshot.count - after.count:
                self._log([staged], after)
            return deleted

    def _appended(self, snapshot: Snapshot[Body], key: int, columns: Columns) -> Snapshot[Body]:
        parts = list(snapshot.parts)
        if parts and parts[-1].key == self._growing and _are_small(parts[-1].columns, columns):
            last = parts.pop()
            key, columns = last.key, gather([(last.columns, last.alive), (columns, None)])
        self._growing = key
        return Snapshot([*parts, self.new_part(key, columns)])

    def _log(
        self,
        entries: Sequence[Staged],
        after: Snapshot[Body],
        job_record: MakeJobRecord | None = None,
    ) -> None:
        for number, staged in enumerate(entries, self._next_write):
            staged.bundles = {f"log/{number}": staged.bundles[""]}
        self.context.store.commit(
            self.record, *entries, job=job_record(after) if job_record else None
        )
        self._advance(after, len(entries))

    def _advance(self, after: Snapshot[Body], writes: int = 1) -> None:
        self.log += range(self._next_write, self._next_write + writes)
        self.snapshot, self._next_write = after, self._next_write + writes
        self.written_at = time.monotonic()

    def freeze(self) -> Snapshot[Body]:
        """The present parts. From here on only their masks change, until they are replaced."""
        with self.writing():
            self._growing = None
            return self.snapshot

    def checkpoint(
        self,
        parts: Sequence[Part[Body]],
        staged: Staged,
        record: Record | None = None,
        job_record: MakeJobRecord | None = None,
    ) -> None:
        """Within `writing`: make `parts` the collection, given the bundles that they add.

        Masks are stored as they are now, ahead of the writes that stay in the log. That is safe
        because replaying a write only kills rows that the write had killed before.
        """
        store, sealed = self.context.store, [part for part in parts if part.sealed]
        first_fresh = min((part.key for part in parts if not part.sealed), default=self._next_write)
        log = [number for number in self.log if number >= first_fresh]
        kept = {f"log/{number}" for number in log}.union(*map(_labels, sealed))
        masks = {
            f"part/{part.key}/alive": {"bits": np.packbits(part.alive)}
            for part in sealed
            if part.alive is not None and part.alive is not self._stored_masks.get(part.key)
        }
        with store.stage(masks) as staged_masks:
            drop = set(store.labels(self.record.id)) - kept - {FIXED}
            job = job_record(Snapshot(parts)) if job_record else None
            store.commit(record or self.record, staged, staged_masks, drop=drop, job=job)
        parts = [self.stored(part, is_new=True) if part.sealed else part for part in parts]
        self.snapshot, self.log, self.record = Snapshot(parts), log, record or self.record
        self._stored_masks = {part.key: part.alive for part in sealed}

    def load(self) -> None:
        labels = set(self.context.store.labels(self.record.id))
        keys = _numbers(labels, "part/")
        self.snapshot = Snapshot(self.context.pool.spread(partial(self._load_part, labels), keys))
        self._stored_masks = {part.key: part.alive for part in self.snapshot.parts}
        self._next_write = max(keys, default=-1) + 1
        for self._next_write in _numbers(labels, "log/"):
            entry = Columns(self.context.store.read(self.record.id, f"log/{self._next_write}"))
            if "deleted" in entry.ragged:
                self._advance(self.snapshot.without(_keys(entry, "deleted")))
            else:
                rest = self.snapshot.without(_keys(entry))
                self._advance(self._appended(rest, self._next_write, entry))

    def _load_part(self, labels: set[str], key: int) -> Part[Body]:
        read, owner = self.context.store.read, self.record.id
        columns, alive, structures = Columns(read(owner, f"part/{key}/columns")), None, {}
        if f"part/{key}/alive" in labels:
            bits = read(owner, f"part/{key}/alive")["bits"]
            alive = np.unpackbits(bits, count=len(columns)).view(np.bool_)
        for name, edition, kind, *_ in self.recipes(self.config):
            if (label := built_label(key, name, edition)) in labels:
                try:
                    structures[name] = Built(edition, restore(kind, read(owner, label)))
                except (DamagedError, StorageError) as error:
                    logger.warning("%s: %s. It will be built again.", self.name, error)
        part = replace(self.new_part(key, columns), sealed=True, alive=alive)
        return self.stored(self.equipped(part, structures), is_new=False)


def missing(part: Part[Any], recipes: Iterable[Recipe]) -> list[Recipe]:
    held = {(name, built.edition) for name, built in part.structures.items()}
    return [recipe for recipe in recipes if (recipe.name, recipe.edition) not in held]


def _labels(part: Part[Any]) -> list[str]:
    built = [built_label(part.key, name, b.edition) for name, b in part.structures.items()]
    mask = [] if part.alive is None else [f"part/{part.key}/alive"]
    return [f"part/{part.key}/columns", *mask, *built]


def _numbers(labels: Iterable[str], prefix: str) -> list[int]:
    return sorted({int(label.split("/")[1]) for label in labels if label.startswith(prefix)})


def _keys(columns: Columns, name: str = "ids") -> list[bytes]:
    return list(keys_of_column(columns.ragged[name])) if name in columns.ragged else []


def _are_small(first: Columns, second: Columns) -> bool:
    return len(first) + len(second) <= _SMALL_ROWS and first.nbytes + second.nbytes <= _SMALL_BYTES
