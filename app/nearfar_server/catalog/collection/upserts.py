"""Adding rows, in place of any with the same ids.

A new row takes over the attributes of the one that it replaces, unless it has its own.
"""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np

from nearfar_server.catalog.collection.base import Collection, MakeJobRecord
from nearfar_server.catalog.collection.columns import Columns, gather, slices_of
from nearfar_server.catalog.collection.ids import IdLookup, keys_of_column
from nearfar_server.catalog.collection.layers import bytes_to_index
from nearfar_server.catalog.collection.log import Entry, Kind, attribute_update
from nearfar_server.catalog.collection.merging import largest_bytes
from nearfar_server.catalog.collection.parts import Snapshot
from nearfar_server.catalog.collection.writing import (
    TO_MAKE_ROOM,
    Draft,
    drafting,
    staged,
    submit,
    submit_alone,
)
from nearfar_server.memory import Growth, reserve, temporarily

Revise = Callable[[Snapshot[Any], Columns], Columns]
"""Given the collection just before some rows are added, the rows to add in their place."""

_SMALL_BYTES = 64 << 10
"""A larger upsert is made ready and put on disk before it holds up any other write."""
_LONGEST_WAIT, _POLL_SECONDS = 5.0, 0.005


def upsert(collection: Collection[Any, Any], rows: Columns) -> int:
    """Returns the number of items now held."""
    if rows.nbytes <= _SMALL_BYTES:
        count = submit(collection, _plan_small, rows).result()
    else:
        with ExitStack() as stack:
            entries = [staged(collection, one, stack) for one in _entries(collection, rows)]
            count = submit_alone(collection, lambda draft: _add_all(draft, entries)).result()
    _await_reclaiming(collection)
    return count


def _await_reclaiming(collection: Collection[Any, Any]) -> None:
    """A caller who replaces items faster than their dead rows are reclaimed is slowed down."""
    memory, end = collection.context.memory, time.monotonic() + _LONGEST_WAIT
    while memory.stored > memory.budget and memory.is_worth_reclaiming(collection.size.dead):
        if time.monotonic() > end:
            return
        time.sleep(_POLL_SECONDS)


def upsert_all(
    collection: Collection[Any, Any],
    pieces: Iterable[Columns],
    job_record: MakeJobRecord,
    revise: Revise | None = None,
) -> None:
    """All of the pieces or none, in the same commit as the record of the job that adds them."""
    entries: list[Entry] = []
    with Growth(collection.context.memory) as growth, ExitStack() as stack:
        stack.callback(entries.clear)  # After a failure, the rows go before their room does.
        for rows in pieces:
            counted = _entries_counted_in(growth, collection, rows)
            entries += [staged(collection, entry, stack) for entry in counted]
        with drafting(collection) as draft:
            _add_each(draft, _revised(draft, entries, revise, growth) if revise else entries)
            growth.release()  # The draft counts them from here on, less those that they replace.
            draft.reserve_growth()
            draft.commit(job=job_record(draft.snapshot))


def add_rows(draft: Draft[Any], rows: Columns) -> int:
    """The step of a plan that upserts. Returns the number of items after it."""
    return _add_all(draft, _entries(draft.collection, rows))


def _plan_small(draft: Draft[Any], requests: list[Columns]) -> list[int]:
    rows = gather([(one, None) for one in requests]) if len(requests) > 1 else requests[0]
    return [add_rows(draft, rows)] * len(requests)


def _entries(collection: Collection[Any, Any], rows: Columns) -> list[Entry]:
    """In each entry an id occurs once, and none is larger than a segment may be."""
    if rows.nbytes <= (largest := largest_bytes(collection.context.memory.budget)):
        return [_with_distinct_ids(collection, rows)] if len(rows) else []
    reserve(rows.nbytes, "these items")
    runs = slices_of(rows.sizes(np.arange(len(rows))), largest)
    return [_with_distinct_ids(collection, rows.rows(some)) for some in runs]


def _with_distinct_ids(collection: Collection[Any, Any], rows: Columns) -> Entry:
    with temporarily():
        if "attributes" in rows.ragged:
            reserve(bytes_to_index(rows.ragged["attributes"]), "these items")
        part = collection.new_part(-1, rows)
        if part.lookup and (keep := part.lookup.last_of_each()) is not None:
            reserve(rows.nbytes, "these items")
            rows = gather([(_with_last_given_attributes(rows, part.lookup), keep)])
            part = collection.new_part(-1, rows)
    reserve(part.memory_bytes - rows.nbytes, "these items")
    return Entry(Kind.UPSERT, rows, part)


def _entries_counted_in(
    growth: Growth, collection: Collection[Any, Any], rows: Columns
) -> list[Entry]:
    """An import's rows count as stored data while it runs, and not as its reservation."""
    with temporarily():
        reserve(rows.nbytes, "this import", TO_MAKE_ROOM)
        entries = _entries(collection, rows)
        parts = Snapshot([entry.part for entry in entries if entry.part])
        growth.add(collection.size_of(parts).total, "this import", TO_MAKE_ROOM)
    return entries


def _revised(
    draft: Draft[Any], entries: list[Entry], revise: Revise, growth: Growth
) -> Iterator[Entry]:
    for entry in entries:
        given, snapshot = entry.columns, draft.snapshot
        stored = snapshot.sizes(snapshot.find(keys_of_column(given.ragged["ids"])))
        runs = slices_of(stored, draft.collection.context.memory.piece // 2)
        for some in runs:
            with temporarily():
                rows = revise(draft.snapshot, given if len(runs) == 1 else given.rows(some))
            yield from (
                [entry] if rows is given else _entries_counted_in(growth, draft.collection, rows)
            )


def _add_all(draft: Draft[Any], entries: Iterable[Entry]) -> int:
    """Returns the number of items after them."""
    _add_each(draft, entries)
    draft.reserve_growth()
    return draft.snapshot.count


def _add_each(draft: Draft[Any], entries: Iterable[Entry]) -> None:
    collection = draft.collection
    for entry in entries:
        for one in (entry, *_kept_attributes(draft.snapshot, entry.columns)):
            draft.add(one)
        draft.needs_erasure |= collection.upserts_delete_data
        collection.check_count(draft.snapshot.count)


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
    reserve(texts.nbytes + bytes_to_index(texts), "the attributes that these items keep")
    if len(held := np.flatnonzero(np.diff(texts.offsets) > len(b"{}"))):
        yield attribute_update(ids.take(held), texts.take(held))
