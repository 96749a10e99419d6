"""Checkpoints: storing the sealed parts as they are, and dropping the log entries they hold."""

from collections.abc import Sequence
from typing import Any

from nearfar_server.catalog.collection.base import Collection, MakeJobRecord
from nearfar_server.catalog.collection.log import LOG_END, compacted_updates, log_label
from nearfar_server.catalog.collection.parts import Body, Part, Snapshot, fresh_among
from nearfar_server.catalog.collection.stored_parts import labels_of
from nearfar_server.catalog.resource import FIXED
from nearfar_server.storage import Record, Staged


def checkpoint(
    collection: Collection[Any, Body],
    parts: Sequence[Part[Body]],
    staged: Staged,
    record: Record | None = None,
    job_record: MakeJobRecord | None = None,
) -> None:
    """Within `writing`: make `parts` the collection, given the bundles that they add.

    The sealed parts' masks and attributes are stored as they are now, ahead of the writes that
    stay in the log. That is safe because replaying a write is idempotent. The logged updates
    are compacted into one new entry, which has the fresh parts' present attributes.
    """
    store, sealed = collection.context.store, [part for part in parts if part.sealed]
    record, fresh = record or collection.record, fresh_among(parts)
    log, bundles = collection.log.after_checkpoint(fresh), collection.saved_changes.unsaved(sealed)
    kept = {FIXED, *map(log_label, log.writes)}.union(*map(labels_of, sealed))
    if collection.log.has_updates and fresh:
        bundles[log_label(log.next)] = compacted_updates(fresh).arrays
        log.add_compacted_updates()
    with store.stage(bundles) as changes:
        drop = set(store.labels(collection.record.id)) - kept
        job = job_record(Snapshot(parts)) if job_record else None
        # Naming a job in the record makes query workers load its result before they answer again.
        marks = {LOG_END: log.next} | ({"build_job": job.id} if job else {})
        record = record._replace(document={**record.document, **marks})
        store.commit(record, staged, changes, drop=drop, job=job)
    parts = [collection.stored(part, is_new=True) if part.sealed else part for part in parts]
    collection.snapshot, collection.log, collection.record = Snapshot(parts), log, record
    collection.saved_changes.note_saved(sealed)


def shorten_log(collection: Collection[Any, Any]) -> None:
    """Store the updated attributes, so that a restart need not replay their updates."""
    with collection.writing():
        checkpoint(collection, collection.snapshot.parts, Staged())
