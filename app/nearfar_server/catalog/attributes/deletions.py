"""Deleting items by id or by condition."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nearfar_server.catalog.attributes.guards import always_holds, rows_to_change
from nearfar_server.catalog.attributes.selection import Selection
from nearfar_server.catalog.collection.base import Collection
from nearfar_server.catalog.collection.columns import Columns
from nearfar_server.catalog.collection.ids import Id, keys_of
from nearfar_server.catalog.collection.log import deletion
from nearfar_server.catalog.collection.parts import Snapshot
from nearfar_server.errors import InvalidError


def delete_by_id(collection: Collection[Any, Any], ids: Sequence[Id]) -> dict[str, Any]:
    keys, reply = keys_of(ids), dict[str, Any]()

    def plan(snapshot: Snapshot[Any]) -> Columns:
        rows = np.setdiff1d(snapshot.find(keys), [-1])
        reply.update(deleted=len(rows))
        return deletion(snapshot.id_column(rows))

    collection.modify(plan)
    return reply


def delete_where(collection: Collection[Any, Any], selection: Selection) -> dict[str, Any]:
    if selection.condition is None or always_holds(selection.condition):
        raise InvalidError(
            "where: this holds for every item, with any attributes. Give at least one test "
            "that an item can fail; to delete all items, delete the resource"
        )
    reply = dict[str, Any]()

    def plan(snapshot: Snapshot[Any]) -> Columns:
        rows, warnings = rows_to_change(snapshot, selection)
        reply.update(deleted=len(rows), **warnings)
        return deletion(snapshot.id_column(rows))

    collection.modify(plan)
    return reply
