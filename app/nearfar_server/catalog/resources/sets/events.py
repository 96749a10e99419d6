"""The writes that add tokens to sets, and remove them."""

import math
import time
from collections.abc import Iterable
from concurrent.futures import Future
from typing import cast

import numpy as np

from nearfar_engine.sets import REMOVED
from nearfar_server.catalog.collection.columns import Columns
from nearfar_server.catalog.collection.events import BYTES_PER_EVENT, Events, PendingEvents
from nearfar_server.catalog.collection.ids import (
    Id,
    check_parallel,
    check_sizes,
    decode_ids,
    distinct,
    keys_of,
)
from nearfar_server.catalog.collection.log import Entry, Kind
from nearfar_server.catalog.collection.parts import Snapshot
from nearfar_server.catalog.collection.writing import Draft, submit
from nearfar_server.catalog.resources.sets.body import SetsBody
from nearfar_server.catalog.resources.sets.collection import SetCollection
from nearfar_server.catalog.resources.sets.folding import sizes_at
from nearfar_server.catalog.resources.sets.histories import Histories, history_of
from nearfar_server.catalog.resources.sets.tokens import number_of
from nearfar_server.errors import InvalidError, quoted

Reply = dict[str, int]

_TICK = 1e-6
"""Seconds. Events that come without times get rising ones, so that the later is the newer."""


def add_tokens(
    sets: SetCollection, ids: list[Id], tokens: list[Id], times: list[float] | None = None
) -> Future[Reply]:
    check_parallel(ids, times=times)
    return submit(sets, _plan_adding, _events(sets, ids, tokens, times or []))


def remove_tokens(sets: SetCollection, ids: list[Id], tokens: list[Id]) -> Future[Reply]:
    return submit(sets, _plan_removing, _events(sets, ids, tokens, [REMOVED] * len(ids)))


def _events(sets: SetCollection, ids: list[Id], tokens: list[Id], times: list[float]) -> Events:
    check_parallel(ids, tokens=tokens)
    for field, values in (("ids", ids), ("tokens", tokens)):
        check_sizes(values, field, sets.context.settings.max_id)
    sets.context.reserve_temporary(BYTES_PER_EVENT * len(ids), "these events")
    return Events(ids, tokens, list(map(number_of, tokens)), times)


def _plan_adding(draft: Draft[SetsBody], requests: list[Events]) -> list[Reply]:
    sets = cast(SetCollection, draft.collection)
    events = Events.joined(
        one if one.times else one._replace(times=_times_now(sets, len(one.ids))) for one in requests
    )
    _log(draft, events)
    draft.reserve_growth()
    _check_set_sizes(sets, draft.snapshot, events.ids)
    return [{"count": draft.snapshot.count}] * len(requests)


def _plan_removing(draft: Draft[SetsBody], requests: list[Events]) -> list[Reply]:
    """An event for a set that does not exist is dropped, since it would create that set."""
    events, snapshot = Events.joined(requests), draft.snapshot
    rows = zip(events.ids, snapshot.find(keys_of(events.ids)).tolist(), strict=True)
    held = [at for at, (item, row) in enumerate(rows) if row >= 0 or snapshot.pending.has(item)]
    _log(draft, events.at(held))
    return [{"count": draft.snapshot.count}] * len(requests)


def added_to_stored(sets: SetCollection, snapshot: Snapshot[SetsBody], rows: Columns) -> Columns:
    """The rows of an import, each as events for the stored set with its id, if there is one."""
    ids = decode_ids(rows.ragged["ids"])
    if not (snapshot.held(ids)[0] or any(map(snapshot.pending.has, ids))):
        return rows
    retention, found = sets.retention, snapshot.find(keys_of(ids))
    pending, none = (Histories.of_events(one, ids) for one in (snapshot.pending, PendingEvents()))
    stored = Histories.at(snapshot, found, sets.split).after(pending, retention)
    # The file's sets are cut first, so that importing it again changes nothing.
    added = Histories.of_columns(rows.ragged).after(none, retention)
    columns = Histories.of_columns(stored).after(Histories.of_columns(added), retention)
    _refuse_larger(sets, ids, np.diff(columns["tokens"].offsets).tolist())
    return Columns.of(rows.by_name() | columns)


def _check_set_sizes(sets: SetCollection, after: Snapshot[SetsBody], ids: list[Id]) -> None:
    """Only a set that may be too large is folded, to count its tokens."""
    most, pending = sets.context.settings.max_tokens, after.pending
    largest = max((body.largest for body in after.bodies), default=0)
    if min(largest + pending.length, sets.config.max_tokens or math.inf) <= most:
        return
    ids = distinct(ids)
    sizes = zip(ids, sizes_at(after, after.find(keys_of(ids))).tolist(), strict=True)
    ids = [item for item, size in sizes if size + len(pending.positions(item)) > most]
    histories = (history_of(after, item, sets.split, sets.retention) for item in ids)
    _refuse_larger(sets, ids, (len(tokens) for tokens, _ in histories))


def _refuse_larger(sets: SetCollection, ids: list[Id], sizes: Iterable[int]) -> None:
    for item, size in zip(ids, sizes, strict=True):
        if size > (most := sets.context.settings.max_tokens):
            raise InvalidError(
                f"tokens: the set {quoted(item)} would have {size} tokens; the limit is {most}. "
                "To keep only the newest ones, give the collection a `max_tokens`"
            )


def _log(draft: Draft[SetsBody], events: Events) -> None:
    draft.add(Entry(Kind.EVENTS, events.columns()))
    draft.needs_erasure = True


def _times_now(sets: SetCollection, count: int) -> list[float]:
    first = max(time.time(), sets.next_time)
    sets.next_time = first + _TICK * count
    return [first + _TICK * step for step in range(count)]
