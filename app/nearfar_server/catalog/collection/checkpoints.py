"""Checkpoints: storing the sealed parts as they are, and dropping the log entries they hold."""

from collections.abc import Sequence
from typing import Any

from nearfar_server.catalog.collection.base import Collection, MakeJobRecord
from nearfar_server.catalog.collection.log import (
    LOG_END,
    Entry,
    Kind,
    compacted_updates,
    log_label,
)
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

    The sealed parts' masks and attributes are stored as they are now, ahead of the upserts and
    deletions that stay in the log. That is safe because replaying those is idempotent. The other
    entries are compacted: into the fresh parts' present attributes, and the pending events.
    """
    store, sealed = collection.context.store, [part for part in parts if part.sealed]
    record, fresh = record or collection.record, fresh_among(parts)
    pending, compacted = collection.snapshot.pending, list[Entry]()
    if fresh and Kind.UPDATE in collection.log.kinds.values():
        compacted.append(compacted_updates(fresh))
    if pending.sets:
        compacted.append(Entry(Kind.PENDING, pending.not_cancelled().columns()))
    if pending.has_cancelled:  # Only a new buffer frees the cancelled events.
        pending = Snapshot(parts).with_events(compacted[-1].columns).pending
    log = collection.log.after_checkpoint(fresh, compacted)
    bundles = collection.saved_changes.unsaved(sealed)
    for number, entry in enumerate(compacted, collection.log.next):
        bundles[log_label(number, entry.kind)] = entry.columns.arrays
    kept = {FIXED, *map(log_label, log.kinds, log.kinds.values())}.union(*map(labels_of, sealed))
    with store.stage(bundles) as changes:
        drop = set(store.labels(collection.record.id)) - kept
        job = job_record(Snapshot(parts, pending)) if job_record else None
        # Naming a job in the record makes query workers load its result before they answer again.
        record = record.with_entries({LOG_END: log.next} | ({"build_job": job.id} if job else {}))
        store.commit(record, staged, changes, drop=drop, job=job)
    collection.log, collection.record = log, record
    parts = [collection.stored(part, is_new=True) if part.sealed else part for part in parts]
    collection.publish(Snapshot(parts, pending))
    collection.saved_changes.note_saved(sealed)


def shorten_log(collection: Collection[Any, Any]) -> None:
    """Compact the log's updates and events, so that a restart need not replay them one by one."""
    with collection.writing():
        checkpoint(collection, collection.snapshot.parts, Staged())
