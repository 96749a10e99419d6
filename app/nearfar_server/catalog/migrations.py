"""Bringing what an earlier release stored up to date, before it is loaded.

Each collection is one commit, so a kill leaves it either as it was or migrated.
"""

import sys
import time
from collections.abc import Iterator
from fnmatch import filter as matching
from typing import Any

import orjson

from nearfar_server.catalog.collection.base import UNERASED_SINCE, Collection
from nearfar_server.catalog.collection.columns import Columns, Ragged
from nearfar_server.catalog.collection.log import Entry, Kind, attribute_update, deletion, log_label
from nearfar_server.catalog.resource import Resource
from nearfar_server.catalog.resources.sets.collection import SetCollection
from nearfar_server.catalog.resources.sets.tokens import token_columns
from nearfar_server.errors import DiskFullError, StorageError, as_problem
from nearfar_server.storage import Arrays

CURRENT_FORMAT = {"format": 3}
"""In the record of a resource that needs no migration."""


def migrate(resource: Resource[Any]) -> None:
    """Format 3 names the kind of each entry of the log, and gives the tokens of sets times."""
    store, record, now = resource.context.store, resource.record, time.time()
    if CURRENT_FORMAT.items() <= record.document.items() or not isinstance(resource, Collection):
        return
    labels = store.labels(record.id)
    dropped = matching(labels, "log/*")
    # The first release made tokens of the invisible characters in emoji, and indexed them.
    if isinstance(resource, SetCollection) and resource.split:
        dropped += [] if "tokens_version" in record.document else matching(labels, "part/*/built/*")
    try:
        with store.stage(_rewritten(resource, labels, now)) as staged:
            deletions = matching(labels, "part/*/alive") + matching(staged.bundles, "log/*/delete")
            since = now if deletions or resource.upserts_delete_data else None
            record = record.with_entries({**CURRENT_FORMAT, UNERASED_SINCE: since})
            store.commit(record, staged, drop=dropped)
    except (OSError, DiskFullError) as error:
        raise StorageError(f"it could not be migrated, as {as_problem(error)}") from error
    resource.record = record


def _rewritten(
    collection: Collection[Any, Any], labels: list[str], now: float
) -> Iterator[tuple[str, Arrays]]:
    def read(label: str) -> Columns:
        columns = Columns(collection.context.store.read(collection.record.id, label))
        has_sets = isinstance(collection, SetCollection) and "sent" in columns.ragged
        return _with_times(collection, columns, now) if has_sets else columns  # type: ignore[arg-type]

    for label in matching(labels, "log/*"):
        kind, columns, *_ = _typed(read(label))
        yield log_label(int(label.removeprefix("log/")), kind), columns.arrays
    if isinstance(collection, SetCollection):
        yield from ((label, read(label).arrays) for label in matching(labels, "part/*/columns"))


def _typed(columns: Columns) -> Entry:
    """In the earlier formats, only the names of an entry's columns tell its kind."""
    if "deleted" in columns.ragged:
        return deletion(columns.ragged["deleted"])
    if "updated" in columns.ragged:
        return attribute_update(columns.ragged["updated"], columns.ragged["attributes"])
    return Entry(Kind.UPSERT, columns)


def _with_times(sets: SetCollection, columns: Columns, now: float) -> Columns:
    """The numbers are computed again, in the order of the tokens. Format 1 has no attributes."""
    limits = sets.context.settings.model_copy(
        update={"max_tokens": sys.maxsize, "max_id": sys.maxsize}
    )
    contents = list(map(orjson.loads, columns.ragged["sent"]))
    tokens = token_columns(contents, None, now, sets.split, limits, "sets")
    return Columns.of({"attributes": Ragged.blank(len(columns))} | columns.by_name() | tokens)
