"""Changing some of the attributes of items, or their vectors, and keeping the rest."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from itertools import compress, islice
from typing import Any, NamedTuple

import numpy as np
import orjson

from nearfar_engine.arrays import Floats, Longs
from nearfar_server.catalog.attributes.bulk_changes import BulkChanges
from nearfar_server.catalog.attributes.changes import Change, Changes
from nearfar_server.catalog.attributes.encoding import encode
from nearfar_server.catalog.attributes.guards import rows_to_change
from nearfar_server.catalog.attributes.paths import names_in
from nearfar_server.catalog.attributes.selection import Selection
from nearfar_server.catalog.collection.base import Collection
from nearfar_server.catalog.collection.columns import (
    Columns,
    Ragged,
    concatenated,
    slices_of,
    take_from,
)
from nearfar_server.catalog.collection.ids import Id, keys_of
from nearfar_server.catalog.collection.layers import bytes_to_index
from nearfar_server.catalog.collection.log import attribute_update
from nearfar_server.catalog.collection.merging import largest_bytes
from nearfar_server.catalog.collection.parts import attributes_of
from nearfar_server.catalog.collection.upserts import add_rows
from nearfar_server.catalog.collection.writing import Draft, submit, submit_alone
from nearfar_server.errors import InvalidError, quoted
from nearfar_server.memory import reserve, temporarily

Reply = dict[str, Any]

_FEW_ITEMS = 32
"""Up to this many are changed in Python, which starts sooner than the kernels."""
_FEW_BYTES = 16 << 10
"""Up to this size, the new attributes are not worth a reservation."""
_ROWS_AT_ONCE, _BYTES_AT_ONCE = 4096, 2 << 20


class _SmallUpdate(NamedTuple):
    ids: Sequence[Id]
    changes: Changes


def update_by_id(
    collection: Collection[Any, Any],
    ids: Sequence[Id],
    changes: Changes,
    vectors: Floats | None = None,
) -> Future[Reply]:
    """With vectors, the items are written anew. The changes to an id that repeats apply in turn."""
    limits = collection.context.settings
    if len(ids) <= _FEW_ITEMS and (vectors is None or not ids):
        changes.shared.check("set:", limits)
        changes.check(range(len(ids)), limits)
        return submit(collection, _plan_small, _SmallUpdate(ids, changes))
    keys, bulk = keys_of(ids), BulkChanges(changes, limits)

    def plan(draft: Draft[Any]) -> Reply:
        found = draft.add_missing_rows().find(keys)
        held = np.flatnonzero(found >= 0)
        firsts, texts = _changed(draft, found[held], held, bulk)
        rows = found[held[firsts]]
        draft.needs_erasure |= changes.removes_values
        if vectors is None:
            _store(draft, rows, texts)
        else:
            own_ids, last = draft.snapshot.column_at("ids", rows), _last_positions(found, rows)
            columns = Columns.of({"ids": own_ids, "vectors": vectors[last], "attributes": texts})
            add_rows(draft, columns)
        return {"updated": len(rows), "missing": list(compress(ids, (found < 0).tolist()))}

    return submit_alone(collection, plan)


def update_where(
    collection: Collection[Any, Any], selection: Selection, change: Change
) -> Future[Reply]:
    changes = Changes(change)
    bulk = BulkChanges(changes, collection.context.settings)
    being_set = set(names_in(change.applied_to({})))

    def plan(draft: Draft[Any]) -> Reply:
        rows, warnings = rows_to_change(draft.add_missing_rows(), selection, being_set)
        _, texts = _changed(draft, rows, np.zeros_like(rows), bulk)
        _store(draft, rows, texts)
        draft.needs_erasure |= changes.removes_values
        return {"updated": len(rows), "missing": [], **warnings}

    return submit_alone(collection, plan)


def _plan_small(draft: Draft[Any], requests: list[_SmallUpdate]) -> list[Reply]:
    ids = [item for request in requests for item in request.ids]
    found, replies = iter(draft.add_missing_rows().find(keys_of(ids)).tolist()), []
    changes_of = dict[int, list[Change]]()
    for own_ids, changes in requests:
        rows = list(islice(found, len(own_ids)))
        for position, row in enumerate(rows):
            if row >= 0:
                changes_of.setdefault(row, []).append(changes.at(position))
        draft.needs_erasure |= changes.removes_values
        missing = [item for item, row in zip(own_ids, rows, strict=True) if row < 0]
        replies.append({"updated": len({*rows} - {-1}), "missing": missing})
    texts = Ragged.of_texts(_changed_in_turn(draft, changes_of))
    _store(draft, np.array([*changes_of], np.int64), texts)
    return replies


def _store(draft: Draft[Any], rows: Longs, texts: Ragged) -> None:
    if texts.nbytes > _FEW_BYTES:
        # The attributes are indexed one part at a time.
        share = min(largest_bytes(draft.collection.context.memory.budget) / texts.nbytes, 1)
        reserve(texts.nbytes + int(share * bytes_to_index(texts)), "this update")
    draft.add(attribute_update(draft.snapshot.column_at("ids", rows), texts))
    draft.reserve_growth()


def _last_positions(found: Longs, rows: Longs) -> Longs:
    distinct, from_end = np.unique(found[::-1], return_index=True)
    positions: Longs = len(found) - 1 - from_end[distinct.searchsorted(rows)]
    return positions


def _changed(
    draft: Draft[Any], rows: Longs, positions: Longs, bulk: BulkChanges
) -> tuple[Longs, Ragged]:
    """Where in `rows` each row first occurs, and its attributes after its changes.

    `rows[i]` gets the change at `positions[i]`.
    """
    _, firsts, counts = np.unique(rows, return_index=True, return_counts=True)
    order = firsts.argsort()
    firsts, is_repeated = firsts[order], counts[order] > 1
    positions_of = dict[int, list[int]]()
    for at in np.flatnonzero(np.isin(rows, rows[firsts[is_repeated]])).tolist():
        positions_of.setdefault(int(rows[at]), []).append(int(positions[at]))

    pieces, sizes = [Ragged.blank(0)], draft.snapshot.sizes(rows[firsts]) + bulk.largest
    for some in slices_of(np.maximum(sizes, _BYTES_AT_ONCE // _ROWS_AT_ONCE), _BYTES_AT_ONCE):
        own_rows, own = rows[firsts[some]], positions[firsts[some]]
        with temporarily():
            texts, is_irregular = bulk.applied_to(draft.snapshot.attribute_column(own_rows), own)
        if len(slots := np.flatnonzero(is_irregular | is_repeated[some])):
            changes_of = {
                row: map(bulk.changes.at, positions_of.get(row, [position]))
                for row, position in zip(own_rows[slots].tolist(), own[slots].tolist(), strict=True)
            }
            texts = _replaced(texts, slots, Ragged.of_texts(_changed_in_turn(draft, changes_of)))
        pieces.append(texts)
        reserve(2 * texts.nbytes, "this update")  # They are then joined.
    return firsts, concatenated(pieces)


def _replaced(texts: Ragged, slots: Longs, others: Ragged) -> Ragged:
    kept = np.delete(np.arange(len(texts)), slots)
    return take_from([(texts, kept, kept), (others, np.arange(len(slots)), slots)], len(texts))


def _changed_in_turn(
    draft: Draft[Any], changes_of: Mapping[int, Iterable[Change]]
) -> Iterator[bytes]:
    """The attributes of each row after its changes."""
    snapshot, limits = draft.snapshot, draft.collection.context.settings
    for row, text in zip(changes_of, snapshot.texts_at([*changes_of], attributes_of), strict=True):
        attributes = orjson.loads(text or b"{}")
        try:
            for change in changes_of[row]:
                attributes = change.applied_to(attributes)
            yield encode(attributes, limits)
        except ValueError as error:
            item = quoted(orjson.loads(snapshot.column_at("ids", np.array([row]))[0]))
            raise InvalidError(f"attributes: in this update, item {item} {error}") from None
