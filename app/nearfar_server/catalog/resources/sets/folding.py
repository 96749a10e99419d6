"""Folding: writing sets anew, with their pending events applied and their stale tokens dropped.

A query folds in memory what it needs to. Now and then the same is stored, as an upsert.
"""

import threading
from contextlib import ExitStack
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from nearfar_engine import Task
from nearfar_engine.arrays import Longs
from nearfar_server.catalog.collection.base import Collection
from nearfar_server.catalog.collection.columns import Columns, slices_of, take_from
from nearfar_server.catalog.collection.events import BYTES_PER_EVENT, PendingEvents
from nearfar_server.catalog.collection.ids import Id, decode_ids, distinct, encode_ids, keys_of
from nearfar_server.catalog.collection.log import Entry, Kind
from nearfar_server.catalog.collection.merging import largest_bytes
from nearfar_server.catalog.collection.parts import Snapshot
from nearfar_server.catalog.collection.writing import Draft, staged, submit_alone
from nearfar_server.catalog.resources.sets.body import SetsBody
from nearfar_server.catalog.resources.sets.histories import KEEP_ALL, Histories, Retention
from nearfar_server.catalog.resources.sets.tokens import Split
from nearfar_server.memory import reserve, rewriting, temporarily

FOLDING_FACTOR = 6
"""How many times their stored size some sets take while they are folded."""
_MOST_AT_ONCE, _BYTES_PER_SET = 12 << 20, 512
"""So many bytes of sets are folded into one entry, or fewer under a small memory budget."""
_IN_MEMORY = 2**62
"""The key of a part that only queries see."""


class Folding(NamedTuple):
    """One collection, and what its sets keep at one moment."""

    collection: Collection[Any, SetsBody]
    split: Split | None
    retention: Retention

    def rows(
        self, snapshot: Snapshot[SetsBody], pending: PendingEvents, ids: list[Id], first: int = 0
    ) -> Columns:
        """Some distinct sets, after their events from the position `first` on."""
        rows, (events, offsets) = snapshot.find(keys_of(ids)), pending.of_sets(ids, first)
        size = int(snapshot.sizes(rows).sum()) + _BYTES_PER_SET * len(ids) // FOLDING_FACTOR
        reserve(FOLDING_FACTOR * size + BYTES_PER_EVENT * len(events.ids), "these sets' events")
        stored = Histories.at(snapshot, rows, self.split)
        columns = stored.after(Histories.of_events(events, offsets), self.retention)
        # A set keeps the form of its id, 7 or "7": that in its row, or else in its first event.
        held, new = np.flatnonzero(rows >= 0), np.flatnonzero(rows < 0)
        new_ids = [events.ids[at] for at in offsets[new].tolist()]
        sources = [(snapshot.column_at("ids", rows), held, held)]
        sources.append((encode_ids(new_ids), np.arange(len(new)), new))
        others = {
            "ids": take_from(sources, len(ids)),
            "attributes": snapshot.attribute_column(rows),
        }
        return Columns.of(columns | others)

    def stale_rows(self, snapshot: Snapshot[SetsBody]) -> Longs:
        """The live rows that have a token which is not to be kept. Some may repeat."""
        found = [np.zeros(0, np.int64)]
        for start, part in zip(snapshot.starts, snapshot.parts, strict=False):
            if self.retention != KEEP_ALL and len(rows := part.body.stale_rows(self.retention)):
                found.append(start + (rows if part.alive is None else rows[part.alive[rows]]))
        return np.concatenate(found)

    def due_ids(self, snapshot: Snapshot[SetsBody], pending: PendingEvents, first: int) -> list[Id]:
        """The sets that are stale, and those with events from the position `first` on."""
        if not len(rows := self.stale_rows(snapshot)):
            return pending.ids(first)
        return distinct(decode_ids(snapshot.column_at("ids", rows)) + pending.ids(first))

    def in_memory(self, snapshot: Snapshot[SetsBody]) -> Snapshot[SetsBody]:
        """The snapshot with all sets folded. It goes on from the last query's result."""
        pending, cache = snapshot.pending, snapshot.folded
        with cache.setdefault("lock", threading.Lock()):
            folded, done = cache.get("result") or (Snapshot(snapshot.parts), 0)
            folded = self._with_folded(folded, pending, self.due_ids(folded, pending, done), done)
            cache["result"] = folded, max(done, pending.length)
        return folded

    def in_memory_for(self, snapshot: Snapshot[SetsBody], ids: list[Id]) -> Snapshot[SetsBody]:
        """Only these distinct sets are folded, and the result is not kept."""
        due = self._due_among(snapshot, ids)
        return self._with_folded(Snapshot(snapshot.parts), snapshot.pending, due, 0)

    def _with_folded(
        self, snapshot: Snapshot[SetsBody], pending: PendingEvents, ids: list[Id], first: int
    ) -> Snapshot[SetsBody]:
        for some in self._pieces(snapshot, ids):
            with temporarily():
                part = self.collection.new_part(
                    _IN_MEMORY, self.rows(snapshot, pending, some, first)
                )
                snapshot = self.collection.with_part(snapshot, part, _IN_MEMORY)
            made = snapshot.parts[-1]  # It may outlast the query.
            size = made.memory_bytes + made.body.bytes_of_missing_index
            self.collection.context.memory.count_while_alive(made.columns, size)
        return snapshot

    def _pieces(self, snapshot: Snapshot[SetsBody], ids: list[Id]) -> list[list[Id]]:
        if not ids:
            return []
        sizes = snapshot.sizes(snapshot.find(keys_of(ids))) + _BYTES_PER_SET
        most = min(largest_bytes(self.collection.context.memory.budget) // 3, _MOST_AT_ONCE)
        return [ids[some] for some in slices_of(sizes, most)]

    def entry(self, snapshot: Snapshot[SetsBody], ids: list[Id]) -> Entry:
        rows = self.rows(snapshot, snapshot.pending, ids)
        return Entry(Kind.UPSERT, rows, self.collection.new_part(-1, rows))

    def store(self, task: Task) -> None:
        """Fold every set that is due now, some at a time."""
        snapshot = self.collection.snapshot
        pieces = self._pieces(snapshot, self.due_ids(snapshot, snapshot.pending, 0))
        del snapshot  # Its parts may be rewritten meanwhile.
        for ids in pieces:
            task.check()
            with rewriting(self.collection.context.memory):
                self._store_some(ids)

    def _store_some(self, ids: list[Id]) -> None:
        """The sets are folded while events go on. Any other write has them folded again."""
        before = self.collection.snapshot
        if not (ids := self._due_among(before, ids)):
            return

        def plan(draft: Draft[SetsBody]) -> None:
            now = draft.snapshot
            if now.differs_only_in_events(before):
                later, _ = now.pending.of_sets(ids, before.pending.length)
                draft.add(entry)
                draft.add(Entry(Kind.EVENTS, later.columns()))
            elif due := self._due_among(now, ids):
                draft.add(self.entry(now, due))

        with ExitStack() as stack:
            entry = staged(self.collection, self.entry(before, ids), stack)
            submit_alone(self.collection, plan).result()

    def _due_among(self, snapshot: Snapshot[SetsBody], ids: list[Id]) -> list[Id]:
        """Those of some sets that are stale or have events."""
        is_stale = np.isin(snapshot.find(keys_of(ids)), self.stale_rows(snapshot))
        return list(
            compress(ids, (is_stale | snapshot.pending.flag_those_with_events(ids)).tolist())
        )


def sizes_at(snapshot: Snapshot[SetsBody], rows: Longs) -> Longs:
    """The number of tokens in each row, which for -1 is none."""
    sizes = np.zeros(len(rows), np.int64)
    for position, slots, own in snapshot.by_part(rows):
        offsets = snapshot.bodies[position].sets.offsets
        sizes[slots] = offsets[own + 1] - offsets[own]
    return sizes
