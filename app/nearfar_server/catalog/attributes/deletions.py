"""Deleting items by id or by condition."""

from collections.abc import Sequence
from concurrent.futures import Future
from itertools import chain
from typing import Any

import numpy as np

from nearfar_engine.arrays import Longs
from nearfar_server.catalog.attributes.guards import always_holds, rows_to_change
from nearfar_server.catalog.attributes.selection import Selection
from nearfar_server.catalog.collection.base import Collection
from nearfar_server.catalog.collection.ids import Id, keys_of
from nearfar_server.catalog.collection.log import deletion
from nearfar_server.catalog.collection.writing import Draft, submit, submit_alone
from nearfar_server.errors import InvalidError


def delete_by_id(collection: Collection[Any, Any], ids: Sequence[Id]) -> Future[dict[str, Any]]:
    return submit(collection, _plan_by_id, ids)


def _plan_by_id(draft: Draft[Any], requests: list[Sequence[Id]]) -> list[dict[str, Any]]:
    """An item counts for the first request that names it."""
    found = draft.add_missing_rows().find(keys_of(list(chain.from_iterable(requests))))
    rows, positions = np.unique(found, return_index=True)
    _delete(draft, rows[rows >= 0])
    owners = np.cumsum([*map(len, requests)]).searchsorted(positions[rows >= 0], "right")
    return [{"deleted": count} for count in np.bincount(owners, minlength=len(requests)).tolist()]


def delete_where(collection: Collection[Any, Any], selection: Selection) -> Future[dict[str, Any]]:
    if selection.condition is None or always_holds(selection.condition):
        raise InvalidError(
            "where: this holds for every item, with any attributes. Give at least one test "
            "that an item can fail; to delete all items, delete the resource"
        )

    def plan(draft: Draft[Any]) -> dict[str, Any]:
        rows, warnings = rows_to_change(draft.add_missing_rows(), selection)
        _delete(draft, rows)
        return {"deleted": len(rows), **warnings}

    return submit_alone(collection, plan)


def _delete(draft: Draft[Any], rows: Longs) -> None:
    draft.add(deletion(draft.snapshot.column_at("ids", rows)))
    draft.needs_erasure |= len(rows) > 0
