"""Changing some of an item's attributes, or its vector, and keeping the rest."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import orjson

from nearfar_engine.arrays import Floats, Longs
from nearfar_engine.task import slices
from nearfar_server.catalog.attributes.encoding import encode, encode_attributes
from nearfar_server.catalog.attributes.selection import Selection
from nearfar_server.catalog.collection.base import Collection
from nearfar_server.catalog.collection.columns import Columns, Ragged
from nearfar_server.catalog.collection.ids import Id, keys_of
from nearfar_server.catalog.collection.log import attribute_update
from nearfar_server.catalog.collection.parts import Snapshot, attribute_reader
from nearfar_server.errors import InvalidError, quoted

_ROWS_AT_ONCE = 1024


class Change(NamedTuple):
    """To one item's attributes. Both parts name top-level keys."""

    set: Mapping[str, Any]
    unset: Sequence[str]


def update_by_id(
    collection: Collection[Any, Any],
    ids: Sequence[Id],
    changes: Sequence[Change],
    vectors: Floats | None = None,
) -> dict[str, Any]:
    """The changes to an id that repeats apply in turn. With vectors, the items are written anew."""
    _check(collection, changes, "attributes")
    keys, reply = keys_of(ids), dict[str, Any]()

    def plan(snapshot: Snapshot[Any]) -> Columns:
        found, places_of = snapshot.find(keys), dict[int, list[int]]()
        for place, row in enumerate(found.tolist()):
            if row >= 0:
                places_of.setdefault(row, []).append(place)
        missing = [ids[place] for place in np.flatnonzero(found < 0).tolist()]
        reply.update(updated=len(places_of), missing=missing)
        rows = np.fromiter(places_of, np.int64, len(places_of))
        own_changes = ([changes[place] for place in places] for places in places_of.values())
        held_ids, texts = snapshot.id_column(rows), _merged(collection, snapshot, rows, own_changes)
        if vectors is None:
            return attribute_update(held_ids, texts)
        last = [places[-1] for places in places_of.values()]
        return Columns.of({"ids": held_ids, "vectors": vectors[last], "attributes": texts})

    collection.modify(plan)
    return reply


def update_where(
    collection: Collection[Any, Any], selection: Selection, change: Change
) -> dict[str, Any]:
    _check(collection, [change], "set")
    reply = dict[str, Any]()

    def plan(snapshot: Snapshot[Any]) -> Columns:
        rows = selection.rows(snapshot)
        reply.update(updated=len(rows), missing=[], **selection.warnings(snapshot))
        texts = _merged(collection, snapshot, rows, repeat([change]))
        return attribute_update(snapshot.id_column(rows), texts)

    collection.modify(plan)
    return reply


def delete_where(collection: Collection[Any, Any], selection: Selection) -> dict[str, Any]:
    if not (selection.condition and selection.condition.names):
        raise InvalidError(
            "where: expected at least one test, so that no mistake deletes all items"
        )
    warnings = dict[str, list[str]]()

    def choose(snapshot: Snapshot[Any]) -> Longs:
        warnings.update(selection.warnings(snapshot))
        return selection.rows(snapshot)

    return {"deleted": collection.remove_rows(choose)} | warnings


def _check(collection: Collection[Any, Any], changes: Sequence[Change], field: str) -> None:
    """What is wrong with a change is wrong whether or not its item is held."""
    encode_attributes(
        [change.set for change in changes], len(changes), collection.context.settings, field
    )
    for change in changes:
        if change.unset and (both := change.set.keys() & change.unset):
            raise InvalidError(f"unset: {quoted(min(both))} is also given a value; choose one")


def _merged(
    collection: Collection[Any, Any],
    snapshot: Snapshot[Any],
    rows: Longs,
    changes: Iterable[Sequence[Change]],
) -> Ragged:
    """The rows' attributes after their changes."""
    texts, lengths = bytearray(), np.zeros(len(rows), np.int64)
    for place, (old, own_changes) in enumerate(zip(_texts(snapshot, rows), changes, strict=False)):
        attributes = orjson.loads(old or b"{}")
        for new_values, keys in own_changes:
            attributes |= new_values
            for key in keys:
                attributes.pop(key, None)
        try:
            text = encode(attributes, collection.context.settings)
        except ValueError as error:
            item = orjson.loads(snapshot.id_column(rows[place : place + 1])[0])
            raise InvalidError(
                f"attributes: after this update, item {quoted(item)} {error}"
            ) from None
        texts += text
        lengths[place] = len(text)
        if place % _ROWS_AT_ONCE == 0:
            collection.context.reserve_passing(len(texts), "this update")
    return Ragged.of_lengths(np.frombuffer(texts, np.uint8), lengths)


def _texts(snapshot: Snapshot[Any], rows: Longs) -> Iterator[bytes]:
    for some in slices(len(rows), _ROWS_AT_ONCE):
        yield from snapshot.texts_at(rows[some].tolist(), attribute_reader)
