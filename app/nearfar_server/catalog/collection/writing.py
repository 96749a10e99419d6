"""How a write becomes durable and visible.

A write is a request and the *plan* that turns it into entries of the log. The requests that wait
with one plan are planned together, into one entry, and all entries of a group share one commit.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, Generic, TypeVar

from nearfar_server.catalog.collection.base import UNERASED_SINCE, Collection
from nearfar_server.catalog.collection.log import Entry, log_label
from nearfar_server.catalog.collection.parts import Body, Snapshot
from nearfar_server.memory import UNDER_LOCK, Growth, Reservation, current_reservation, temporarily
from nearfar_server.storage import Record, Staged

Request = TypeVar("Request")
Reply = TypeVar("Reply")
Plan = Callable[["Draft[Any]", list[Request]], Sequence[Reply]]
"""Adds the entries for some requests to a draft, and gives their replies. It may raise."""

TO_MAKE_ROOM = "delete items, or raise NEARFAR_MEMORY_BUDGET"
_UNNUMBERED = "entry"
"""The label under which an entry is staged. It gets its number when it is committed."""


class Draft(Generic[Body]):
    """The entries of one commit, and the collection as they leave it."""

    def __init__(self, collection: Collection[Any, Body], stack: ExitStack) -> None:
        self.collection, self.snapshot, self._stack = collection, collection.snapshot, stack
        self.entries: list[Entry] = []
        self._growth = stack.enter_context(Growth(collection.context.memory))
        self.needs_erasure = False
        """Whether the entries may delete or displace data, which then has to leave the disk."""

    def add(self, entry: Entry) -> None:
        if len(entry.columns):
            entry = entry if entry.staged else staged(self.collection, entry, self._stack)
            number = self.collection.log.next + len(self.entries)
            self.snapshot = self.collection.applied(self.snapshot, entry, number)
            self.entries.append(entry)

    def add_missing_rows(self) -> Snapshot[Body]:
        """Give a row to each set that has had only events, and return the snapshot after that."""
        for entry in self.collection.rows_for_new_sets(self.snapshot):
            self.add(entry)
        return self.snapshot

    def reserve_growth(self) -> None:
        """Refuse entries that would not fit in memory. Those that free some always do."""
        collection = self.collection
        before, after = map(collection.size_of, (collection.snapshot, self.snapshot))
        self._growth.add(after.live - before.live - self._growth.size, "this write", TO_MAKE_ROOM)
        if after.total > before.total:
            uncounted = after.total - before.total - max(self._growth.size, 0)
            collection.context.memory.check_ceiling(uncounted)

    def outcomes(self, plan: Plan[Request, Any], requests: list[Request]) -> Sequence[Any]:
        """Each request's reply or error. One that fails is left out, and the others go on."""
        snapshot, count = self.snapshot, len(self.entries)
        try:
            return plan(self, requests)
        except Exception as error:
            self.snapshot, self.entries[count:] = snapshot, []
            if len(requests) == 1:
                return [error]
        return [self.outcomes(plan, [request])[0] for request in requests]

    def commit(self, record: Record | None = None, job: Record | None = None) -> None:
        """`record` is the collection's new one, and `job` that of a job which this completes."""
        collection, store = self.collection, self.collection.context.store
        record, bundles = record or collection.record, list[Staged]()
        if self.needs_erasure and collection.deleted_at is None:
            collection.deleted_at = time.time()
        if self.needs_erasure and record.document.get(UNERASED_SINCE) is None:
            record = record.with_entries({UNERASED_SINCE: time.time()})
        for number, entry in enumerate(self.entries, collection.log.next):
            if own := entry.staged:
                own.bundles = {log_label(number, entry.kind): own.bundles[_UNNUMBERED]}
                bundles.append(own)
        if job or record is not collection.record:
            store.commit(record, *bundles, job=job)
        elif bundles:
            store.append(record, *bundles)
        collection.record = record
        collection.advance(self.entries, self.snapshot)


def staged(collection: Collection[Any, Any], entry: Entry, stack: ExitStack) -> Entry:
    """The entry with its bundle on disk. Unless it is committed, that goes when `stack` closes."""
    stage = collection.context.store.stage({_UNNUMBERED: entry.columns.arrays})
    return entry._replace(staged=stack.enter_context(stage))


@contextmanager
def drafting(collection: Collection[Any, Body]) -> Iterator[Draft[Body]]:
    """No other write comes between the start of the block and the draft's commit."""
    current_reservation().hurry()
    with collection.writing(), temporarily(), ExitStack() as stack:
        yield Draft(collection, stack)


def submit(
    collection: Collection[Any, Any], plan: Plan[Request, Reply], request: Request
) -> Future[Reply]:
    commit = partial(_commit_group, collection)
    return collection.queue.submit((plan, request), commit, collection.context.committers)


def submit_alone(
    collection: Collection[Any, Any], plan: Callable[[Draft[Any]], Reply]
) -> Future[Reply]:
    """Queue a write that is planned by itself. It still shares a commit with others."""
    return submit(collection, lambda draft, _requests: [plan(draft)], None)


def _commit_group(
    collection: Collection[Any, Any], writes: list[tuple[Plan[Any, Any], Any]]
) -> list[Any]:
    """None of the writes has been acknowledged, so they may be applied in any order."""
    positions_of: dict[Plan[Any, Any], list[int]] = {}
    outcomes: dict[int, Any] = {}
    for position, (plan, _) in enumerate(writes):
        positions_of.setdefault(plan, []).append(position)
    with Reservation.of(collection.context.memory, UNDER_LOCK), drafting(collection) as draft:
        for plan, positions in positions_of.items():
            requests = [writes[position][1] for position in positions]
            outcomes.update(zip(positions, draft.outcomes(plan, requests), strict=True))
        draft.commit()
    return [outcomes[position] for position in range(len(writes))]
