"""Getting, listing and counting items."""

import base64
import heapq
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice, pairwise
from typing import Any

import numpy as np
import orjson

from nearfar_engine.arrays import Mask
from nearfar_engine.columns import most_frequent
from nearfar_server.catalog.attributes.names import ANY_USE
from nearfar_server.catalog.attributes.selection import Selection
from nearfar_server.catalog.collection.ids import Id, IdLookup
from nearfar_server.catalog.collection.parts import Snapshot
from nearfar_server.catalog.resources.index import Index
from nearfar_server.catalog.resources.sets.collection import SetCollection, times_at
from nearfar_server.catalog.resources.sets.folding import sizes_at
from nearfar_server.errors import InvalidError
from nearfar_server.memory import reserve

SortKey = tuple[int, bytes]

_BYTES_PER_ITEM, _BYTES_PER_TIME = 640, 40
"""Of Python objects, apart from the texts."""
_ROWS_AT_ONCE = 4096
_CURSOR_MARK = b"after:"


def get_items(
    collection: Index | SetCollection, ids: Sequence[Id], with_times: bool = False
) -> dict[str, Any]:
    reserve(_BYTES_PER_ITEM * len(ids), "the reply")
    snapshot: Snapshot[Any] = collection.current(ids)
    rows, missing = snapshot.held(ids)
    return _items(collection, snapshot, rows, True, with_times) | {"missing": missing}


def _items(
    collection: Index | SetCollection,
    snapshot: Snapshot[Any],
    rows: list[int],
    with_contents: bool,
    with_times: bool,
) -> dict[str, Any]:
    contents = collection.contents(snapshot, rows) if with_contents or with_times else {}
    if with_times:
        reserve(
            _BYTES_PER_TIME * int(sizes_at(snapshot, np.array(rows, np.int64)).sum()), "the reply"
        )
        contents["times"] = times_at(snapshot, np.array(rows, np.int64))
    return {"ids": snapshot.ids_at(rows), **contents, "attributes": snapshot.attributes_at(rows)}


def list_items(
    collection: Index | SetCollection,
    selection: Selection,
    limit: int,
    cursor: str | None,
    with_contents: bool,
    with_times: bool = False,
) -> dict[str, Any]:
    """A page in the order of the ids. Its cursor is its last id.

    No write or build moves an id in that order, so a listing meets each lasting item once.
    """
    snapshot: Snapshot[Any] = collection.current()
    reserve(_BYTES_PER_ITEM * min(limit, snapshot.count), "the reply")
    after = _key_of(cursor) if cursor else (0, b"")
    by_part = (
        _sorted_after(after, part.lookup, mask, start)
        for part, mask, start in zip(
            snapshot.parts, selection.masks(snapshot), snapshot.starts, strict=False
        )
        if part.lookup
    )
    page = list(islice(heapq.merge(*by_part), limit + 1))
    items = _items(
        collection, snapshot, [row for _, row in page[:limit]], with_contents, with_times
    )
    next_cursor = _cursor_of(page[limit - 1][0]) if len(page) > limit else None
    return items | {"next_cursor": next_cursor} | selection.check(snapshot)


def _sorted_after(
    after: SortKey, lookup: IdLookup, mask: Mask | None, first_row: int
) -> Iterator[tuple[SortKey, int]]:
    order = lookup.sorted_rows
    first = bisect_right(order.data, after, key=lookup.sort_key)
    for start in range(first, len(order), _ROWS_AT_ONCE):
        rows = order[start : start + _ROWS_AT_ONCE]
        for row in (rows if mask is None else rows[mask[rows]]).tolist():
            yield lookup.sort_key(row), first_row + row


def _cursor_of(key: SortKey) -> str:
    return base64.urlsafe_b64encode(_CURSOR_MARK + key[1]).decode()


def _key_of(cursor: str) -> SortKey:
    try:
        content = base64.b64decode(cursor, b"-_", validate=True)
    except ValueError:
        content = b""
    if not content.startswith(_CURSOR_MARK):
        raise InvalidError("cursor: expected the `next_cursor` of an earlier page")
    return len(content) - len(_CURSOR_MARK), content.removeprefix(_CURSOR_MARK)


def count_items(
    snapshot: Snapshot[Any], selection: Selection, by: str | None, limit: int
) -> dict[str, Any]:
    mask = selection.mask(snapshot)
    reply: dict[str, Any] = {"count": int(np.count_nonzero(mask))}
    if by is None:
        return reply | selection.check(snapshot)
    tables = [
        table
        for part, (start, end) in zip(snapshot.parts, pairwise(snapshot.starts), strict=True)
        for table in part.attributes.split(mask[start:end])
    ]
    counts = most_frequent(tables, orjson.dumps(by), limit, partial(reserve, what="counting"))
    reserve(_BYTES_PER_ITEM * len(counts), "the reply")
    groups = [{"value": orjson.Fragment(value), "count": count} for value, count in counts]
    return reply | {"groups": groups} | selection.check(snapshot, (by, ANY_USE))
