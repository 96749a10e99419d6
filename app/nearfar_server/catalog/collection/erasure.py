"""Erasure: taking what has been deleted off the disk.

A deleted item lingers as dead rows, in the structures that were built from those, and in the log.
A removed attribute lingers under a later layer. So every part with a dead row or a layer is
rewritten, the log is dropped, and the database is scrubbed.
"""

import time
from typing import Any

from nearfar_engine import Task
from nearfar_server.catalog.collection.base import UNERASED_SINCE, Collection
from nearfar_server.catalog.collection.checkpoints import shorten_log
from nearfar_server.catalog.collection.merging import live_bytes, runs_to_rewrite
from nearfar_server.catalog.collection.parts import Recipe
from nearfar_server.catalog.collection.rewrites import keys_of, rewrite_runs
from nearfar_server.catalog.collection.writing import drafting
from nearfar_server.catalog.resource import Context
from nearfar_server.memory import reserve, rewriting


def unerased_since(collection: Collection[Any, Any]) -> float | None:
    """The time since which it may have had deleted data on disk, or None if it has none."""
    return collection.record.document.get(UNERASED_SINCE)


def erase(collection: Collection[Any, Any], task: Task) -> None:
    """Erase all that was deleted before the call. The caller holds `collection.building`."""
    with collection.writing():
        start, collection.deleted_at = time.time(), None
    drop_deleted_data(collection, collection.recipes(collection.config), task)
    scrub(collection.context)
    with drafting(collection) as draft:
        since = start if collection.data_expires else collection.deleted_at
        draft.commit(collection.record.with_entries({UNERASED_SINCE: since}))


def scrub(context: Context) -> None:
    """Take what has been dropped out of the database, which needs a copy of that in memory."""
    with rewriting(context.memory):
        reserve(context.store.database_bytes, "erasure")
        context.store.scrub()


def drop_deleted_data(collection: Collection[Any, Any], recipes: list[Recipe], task: Task) -> None:
    """Rewrite the bundles that hold deleted data. A part that loses rows is built by `recipes`."""
    collection.fold(task)
    runs = runs_to_rewrite(
        collection.freeze().parts, collection.context.memory.budget, is_erasing=True
    )
    total = sum(map(live_bytes, runs)) or 1.0
    keys, shares = keys_of(runs), [live_bytes(run) / total for run in runs]
    del runs  # Each old part is to be freed once it is rewritten.
    rewrite_runs(collection, keys, shares, recipes, task)
    shorten_log(collection)
