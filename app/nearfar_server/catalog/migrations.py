"""Bringing what an earlier release stored up to date, before it is loaded."""

import sys
from collections.abc import Iterator
from fnmatch import filter as matching
from typing import Any

import orjson

from nearfar_server.catalog.collection.columns import Columns
from nearfar_server.catalog.resource import Resource
from nearfar_server.catalog.resources.sets import CURRENT_TOKENS, SetCollection
from nearfar_server.catalog.resources.tokens import number_sets
from nearfar_server.errors import DiskFullError, StorageError, as_problem
from nearfar_server.storage import Arrays


def migrate(resource: Resource[Any]) -> None:
    """The first release made tokens of the invisible characters in emoji, so its texts are split
    again. That is one commit, and a kill leaves either all the old tokens or all the new ones."""
    is_current = CURRENT_TOKENS.items() <= resource.record.document.items()
    if is_current or not (isinstance(resource, SetCollection) and resource.split):
        return
    store, record = resource.context.store, resource.record
    record = record._replace(document={**record.document, **CURRENT_TOKENS})
    labels = store.labels(record.id)
    try:
        with store.stage(_split_again(resource, labels)) as staged:
            parts = matching(staged.bundles, "part/*")
            built = (label.replace("/columns", "/built/*") for label in parts)
            store.commit(record, staged, drop=[n for one in built for n in matching(labels, one)])
    except (OSError, DiskFullError) as error:
        raise StorageError(f"its tokens could not be migrated, as {as_problem(error)}") from error
    resource.record = record


def _split_again(sets: SetCollection, labels: list[str]) -> Iterator[tuple[str, Arrays]]:
    """The bundles whose tokens may change. Those of ASCII texts do not."""
    limits = sets.context.settings.model_copy(
        update={"max_tokens": sys.maxsize, "max_id": sys.maxsize}
    )
    for label in matching(labels, "log/*") + matching(labels, "part/*/columns"):
        columns = Columns(sets.context.store.read(sets.record.id, label))
        if (sent := columns.ragged.get("sent")) and sent.values.max() > 127:
            tokens = number_sets(list(map(orjson.loads, sent)), sets.split, limits, "texts")
            yield label, Columns.of(columns.by_name() | {"tokens": tokens}).arrays
