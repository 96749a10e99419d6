"""Changing some of an item's attributes, or its vector, and keeping the rest."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import orjson

from nearfar_engine.arrays import Floats, Longs
from nearfar_engine.task import slices
from nearfar_server.catalog.attributes.encoding import encode
from nearfar_server.catalog.attributes.guards import rows_to_change
from nearfar_server.catalog.attributes.paths import Object, names_in, with_value, without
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
_OPERATORS = ("$inc", "$set", "$unset")


class Change(NamedTuple):
    """To one item's attributes. A name with a dot, such as `shop.city`, is that of a nested one."""

    set: Mapping[str, Any]
    unset: frozenset[str] = frozenset()

    def applied_to(self, attributes: Object) -> Object:
        for name in self.unset:
            attributes = without(attributes, name)
        if "." not in "".join(self.set):  # The usual case, which needs only one copy.
            return {**attributes, **self.set}
        for name in sorted(self.set, key=lambda name: name.count(".")):  # `shop` before `shop.city`
            attributes = with_value(attributes, name, self.set[name])
        return attributes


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
    being_set, reply = set(names_in(change.applied_to({}))), dict[str, Any]()

    def plan(snapshot: Snapshot[Any]) -> Columns:
        rows, warnings = rows_to_change(snapshot, selection, being_set)
        reply.update(updated=len(rows), missing=[], **warnings)
        texts = Ragged.of_texts(_merged(collection.context, snapshot, rows, repeat([change])))
        return attribute_update(snapshot.id_column(rows), texts)

    collection.modify(plan)
    return reply


def _check(change: Change, field: str, limits: Settings) -> None:
    """What is wrong with a change is wrong whether or not its item is held."""
    if any(name.count(".") > limits.max_nesting for name in change.set):
        raise InvalidError(
            f"{field} is nested too deeply; the limit is {limits.max_nesting} levels"
        )
    try:
        text = encode(being_set := change.applied_to({}), limits)
    except ValueError as error:
        raise InvalidError(f"{field} {error}") from None
    if b'"$' in text and (operator := next(_operators_in(being_set, is_top=True), None)):
        raise InvalidError(
            f"{field} has the operator {quoted(operator)}, but an update takes only the new values "
            "themselves; to store an object with such a key, upsert the item"
        )
    if change.unset and (both := change.unset.intersection(names_in(being_set))):
        raise InvalidError(f"unset: {quoted(min(both))} is also given a value; choose one")


def _operators_in(values: Object, is_top: bool = False) -> Iterator[str]:
    """As in `{"stock": {"$inc": 1}}`. An attribute itself may be named like `$browser`."""
    for key, value in values.items():
        if key.startswith("$") and (not is_top or isinstance(value, dict) or key in _OPERATORS):
            yield key
        if isinstance(value, dict):
            yield from _operators_in(value)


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
            try:
                for change in next(changes):
                    attributes = change.applied_to(attributes)
                text = encode(attributes, context.settings)
            except ValueError as error:
                item = quoted(orjson.loads(snapshot.id_column(np.array([row]))[0]))
                raise InvalidError(f"attributes: in this update, item {item} {error}") from None
            size += len(text)
            yield text
