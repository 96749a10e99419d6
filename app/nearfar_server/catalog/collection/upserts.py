"""Adding rows, in place of any with the same ids.

A new row takes over the attributes of the one that it replaces, unless it has its own.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np

from nearfar_server.catalog.collection.base import Collection, MakeJobRecord
from nearfar_server.catalog.collection.columns import Columns, gather
from nearfar_server.catalog.collection.ids import IdLookup, keys_of_column
from nearfar_server.catalog.collection.log import Entry, Kind, attribute_update
from nearfar_server.catalog.collection.parts import Snapshot
from nearfar_server.catalog.collection.writing import (
    TO_MAKE_ROOM,
    Draft,
    drafting,
    staged,
    submit,
    submit_alone,
)

Revise = Callable[[Snapshot[Any], Columns], Columns]
"""Given the collection just before some rows are added, the rows to add in their place."""

_SMALL_BYTES = 64 << 10
"""A larger upsert is made ready and put on disk before it holds up any other write."""


def upsert(collection: Collection[Any, Any], rows: Columns) -> int:
    """Returns the number of items now held."""
    if rows.nbytes <= _SMALL_BYTES:
        return submit(collection, _plan_small, rows).result()
    with ExitStack() as stack:
        (entry,) = (staged(collection, one, stack) for one in _entries(collection, [rows]))
        return submit_alone(collection, lambda draft: _add_all(draft, [entry])).result()


def upsert_all(
    collection: Collection[Any, Any],
    pieces: Iterable[Columns],
    job_record: MakeJobRecord,
    revise: Revise | None = None,
) -> None:
    """All of the pieces or none, in the same commit as the record of the job that adds them."""
    with ExitStack() as stack:
        entries = [staged(collection, one, stack) for one in _entries(collection, pieces)]
        with drafting(collection) as draft:
            _add_all(draft, _revised(draft, entries, revise) if revise else entries)
            draft.commit(job=job_record(draft.snapshot))


def add_rows(draft: Draft[Any], rows: Columns) -> int:
    """The step of a plan that upserts. Returns the number of items after it."""
    return _add_all(draft, _entries(draft.collection, [rows]))


def _plan_small(draft: Draft[Any], requests: list[Columns]) -> list[int]:
    rows = gather([(one, None) for one in requests]) if len(requests) > 1 else requests[0]
    return [add_rows(draft, rows)] * len(requests)


def _entries(collection: Collection[Any, Any], pieces: Iterable[Columns]) -> Iterator[Entry]:
    """In each entry an id occurs once. They are refused as soon as they would not fit in memory."""
    task, size = collection.context.task(), 0
    for rows in filter(len, pieces):
        part = collection.new_part(-1, rows)
        if part.lookup and (keep := part.lookup.last_of_each()) is not None:
            rows = gather([(_with_last_given_attributes(rows, part.lookup), keep)])
            part = collection.new_part(-1, rows)
        size += collection.memory_of(Snapshot([part]))
        task.reserve(size, "these items", TO_MAKE_ROOM)
        yield Entry(Kind.UPSERT, rows, part)


def _revised(draft: Draft[Any], entries: list[Entry], revise: Revise) -> Iterator[Entry]:
    for entry in entries:
        rows = revise(draft.snapshot, entry.columns)
        yield entry if rows is entry.columns else Entry(Kind.UPSERT, rows)


def _add_all(draft: Draft[Any], entries: Iterable[Entry]) -> int:
    """Returns the number of items after them."""
    collection, has_grown = draft.collection, False
    for entry in entries:
        updates = list(_kept_attributes(draft.snapshot, entry.columns))
        for one in (entry, *updates):
            draft.add(one)
        has_grown |= bool(updates) or entry.part is None
        draft.needs_erasure |= collection.upserts_delete_data
        collection.check_count(draft.snapshot.count)
    if has_grown:  # That is, beyond what `_entries` has reserved.
        draft.reserve_growth()
    return draft.snapshot.count


def _with_last_given_attributes(rows: Columns, lookup: IdLookup) -> Columns:
    """One write's rows, each with the attributes that the write gives last for its id."""
    given = rows.ragged["attributes"]
    if not (is_given := np.diff(given.offsets) > 0).any():
        return rows
    return Columns.of(rows.by_name() | {"attributes": given.take(lookup.last_rows(among=is_given))})


def _kept_attributes(before: Snapshot[Any], rows: Columns) -> Iterator[Entry]:
    """Any update that follows an upsert in the log, and gives its items their attributes back.

    As a separate entry, it lets the upsert and its vectors be staged before the lock is taken.
    """
    if "ids" not in rows.ragged:
        return
    if not len(blank := np.flatnonzero(np.diff(rows.ragged["attributes"].offsets) == 0)):
        return
    ids = rows.ragged["ids"].take(blank)
    texts = before.attribute_column(before.find(keys_of_column(ids)))
    if len(held := np.flatnonzero(np.diff(texts.offsets) > len(b"{}"))):
        yield attribute_update(ids.take(held), texts.take(held))
