"""Erasure: taking what has been deleted off the disk.

A deleted item lingers as dead rows, in the structures that were built from those, and in the log.
So every part with a dead row is rewritten, the log is dropped, and the database is scrubbed.
"""

import time
from collections.abc import Sequence
from typing import Any

from nearfar_engine import Task
from nearfar_server.catalog.collection.base import ERASURE_DUE_SINCE, Collection
from nearfar_server.catalog.collection.building import rewrite_runs
from nearfar_server.catalog.collection.checkpoints import shorten_log
from nearfar_server.catalog.collection.merging import live_bytes, runs_to_rewrite
from nearfar_server.catalog.collection.parts import Recipe
from nearfar_server.catalog.collection.writing import drafting


def erasure_due_since(collection: Collection[Any, Any]) -> float | None:
    """The time since which it may have had deleted data on disk, or None if it has none."""
    return collection.record.document.get(ERASURE_DUE_SINCE)


def erase(
    collection: Collection[Any, Any], task: Task, recipes: Sequence[Recipe] | None = None
) -> None:
    """Erase all that was deleted before the call. Run it where builds run, one at a time.

    The new parts get the structures of `recipes`, which by default are the collection's own.
    """
    with collection.writing():
        start, collection.deleted_at = time.time(), None
    collection.fold(task)
    runs = runs_to_rewrite(collection.freeze().parts, most_dead=0)
    total = sum(map(live_bytes, runs)) or 1.0
    shares = [live_bytes(run) / total for run in runs]
    wanted = collection.recipes(collection.config) if recipes is None else list(recipes)
    rewrite_runs(collection, runs, shares, wanted, task)
    shorten_log(collection)
    collection.context.store.scrub()
    with drafting(collection) as draft:
        due_since = start if collection.data_expires else collection.deleted_at
        draft.commit(collection.record.with_entries({ERASURE_DUE_SINCE: due_since}))
