"""Changing some of an item's attributes, or its vector, and keeping the rest."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import orjson

from nearfar_engine.arrays import Floats, Longs
from nearfar_engine.task import slices
from nearfar_server.catalog.attributes.encoding import encode
from nearfar_server.catalog.attributes.selection import Selection
from nearfar_server.catalog.collection.base import Collection
from nearfar_server.catalog.collection.columns import Columns, Ragged
from nearfar_server.catalog.collection.ids import Id, keys_of
from nearfar_server.catalog.collection.log import attribute_update
from nearfar_server.catalog.collection.parts import Snapshot
from nearfar_server.catalog.resource import Context
from nearfar_server.errors import InvalidError, quoted
from nearfar_server.settings import Settings

_ROWS_AT_ONCE = 1024


class Change(NamedTuple):
    """To one item's attributes. Both parts name top-level keys."""

    set: Mapping[str, Any]
    unset: frozenset[str] = frozenset()


def update_by_id(
    collection: Collection[Any, Any],
    ids: Sequence[Id],
    changes: Change | Sequence[Change],
    vectors: Floats | None = None,
) -> dict[str, Any]:
    """One change for all ids, or one for each. With vectors, the items are written anew.

    The changes to an id that repeats apply in turn.
    """
    context = collection.context
    if isinstance(changes, Change):
        _check(changes, "set:", context.settings)
        each: Sequence[Change] = [changes] * len(ids)
    else:
        for position, change in enumerate(each := changes):
            _check(change, f"attributes: row {position}", context.settings)
    keys, reply = keys_of(ids), dict[str, Any]()

    def plan(snapshot: Snapshot[Any]) -> Columns:
        found, positions_of = snapshot.find(keys), dict[int, list[int]]()
        for position, row in enumerate(found.tolist()):
            if row >= 0:
                positions_of.setdefault(row, []).append(position)
        missing = [ids[position] for position in np.flatnonzero(found < 0).tolist()]
        reply.update(updated=len(positions_of), missing=missing)
        rows = np.fromiter(positions_of, np.int64, len(positions_of))
        own_changes = (
            [each[position] for position in positions] for positions in positions_of.values()
        )
        texts = Ragged.of_texts(_merged(context, snapshot, rows, own_changes))
        held_ids = snapshot.id_column(rows)
        if vectors is None:
            return attribute_update(held_ids, texts)
        last = [positions[-1] for positions in positions_of.values()]
        return Columns.of({"ids": held_ids, "vectors": vectors[last], "attributes": texts})

    collection.modify(plan)
    return reply


def update_where(
    collection: Collection[Any, Any], selection: Selection, change: Change
) -> dict[str, Any]:
    _check(change, "set:", collection.context.settings)
    reply = dict[str, Any]()

    def plan(snapshot: Snapshot[Any]) -> Columns:
        rows = selection.rows(snapshot)
        reply.update(updated=len(rows), missing=[], **selection.warnings(snapshot))
        texts = Ragged.of_texts(_merged(collection.context, snapshot, rows, repeat([change])))
        return attribute_update(snapshot.id_column(rows), texts)

    collection.modify(plan)
    return reply


def _check(change: Change, field: str, limits: Settings) -> None:
    """What is wrong with a change is wrong whether or not its item is held."""
    try:
        encode(change.set, limits)
    except ValueError as error:
        raise InvalidError(f"{field} {error}") from None
    if both := [key for key in change.set if key in change.unset]:
        raise InvalidError(f"unset: {quoted(both[0])} is also given a value; choose one")


def _merged(
    context: Context, snapshot: Snapshot[Any], rows: Longs, changes: Iterator[Sequence[Change]]
) -> Iterator[bytes]:
    """Each row's attributes after its changes."""
    size = 0
    for some in slices(len(rows), _ROWS_AT_ONCE):
        context.reserve_temporary(size, "this update")
        own_rows = rows[some].tolist()
        for row, old in zip(own_rows, snapshot.attribute_texts(own_rows), strict=True):
            attributes = orjson.loads(old)
            for new_values, unset in next(changes):
                if unset:
                    attributes = {key: one for key, one in attributes.items() if key not in unset}
                attributes |= new_values
            try:
                text = encode(attributes, context.settings)
            except ValueError as error:
                item = quoted(orjson.loads(snapshot.id_column(np.array([row]))[0]))
                raise InvalidError(f"attributes: after this update, item {item} {error}") from None
            size += len(text)
            yield text
