"""A new row takes over the attributes of the one with the same id, unless it has its own."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nearfar_server.catalog.collection.columns import Columns
from nearfar_server.catalog.collection.ids import IdLookup, keys_of_column
from nearfar_server.catalog.collection.log import attribute_update
from nearfar_server.catalog.collection.parts import Snapshot


def with_last_given_attributes(rows: Columns, lookup: IdLookup) -> Columns:
    """One write's rows, each with the attributes that the write gives last for its id."""
    given = rows.ragged["attributes"]
    if not (is_given := np.diff(given.offsets) > 0).any():
        return rows
    return Columns.of(rows.by_name() | {"attributes": given.take(lookup.last_rows(among=is_given))})


def kept_attributes(before: Snapshot[Any], entry: Columns) -> Iterator[Columns]:
    """The updates that follow an upsert in the log, and give its items their attributes back.

    As separate entries, they let the upsert and its vectors be staged before the lock is taken.
    """
    if "ids" not in entry.ragged:
        return
    if not len(blank := np.flatnonzero(np.diff(entry.ragged["attributes"].offsets) == 0)):
        return
    ids = entry.ragged["ids"].take(blank)
    for position, slots, rows in before.by_part(before.find(keys_of_column(ids))):
        texts = before.parts[position].attributes.take(rows)
        if len(held := np.flatnonzero(np.diff(texts.offsets) > len(b"{}"))):
            yield attribute_update(ids.take(slots[held]), texts.take(held))
