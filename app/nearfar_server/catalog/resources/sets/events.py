"""The writes that add tokens to sets, and remove them."""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterable
from concurrent.futures import Future
from itertools import chain, compress
from typing import NamedTuple, cast

import numpy as np

from nearfar_engine.arrays import Longs
from nearfar_engine.sets import REMOVED
from nearfar_server.catalog.collection.columns import Columns
from nearfar_server.catalog.collection.events import Events, PendingEvents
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
from nearfar_server.catalog.resources.sets.folding import FOLDING_FACTOR, sizes_at
from nearfar_server.catalog.resources.sets.histories import Histories, history_of
from nearfar_server.catalog.resources.sets.tokens import numbers_of
from nearfar_server.errors import InvalidError, quoted
from nearfar_server.memory import reserve

Reply = dict[str, int]

_BYTES_PER_SENT_EVENT = 320
"""On its way into the log."""
_TICK = 1e-6
"""Seconds. Events that come without times get rising ones, so that the later is the newer."""


class _Request(NamedTuple):
    ids: list[Id]
    tokens: list[Id]
    numbers: Longs
    times: list[float] | None


def add_tokens(
    sets: SetCollection, ids: list[Id], tokens: list[Id], times: list[float] | None = None
) -> Future[Reply]:
    return submit(sets, _plan_adding, _checked(sets, ids, tokens, times))


def remove_tokens(sets: SetCollection, ids: list[Id], tokens: list[Id]) -> Future[Reply]:
    return submit(sets, _plan_removing, _checked(sets, ids, tokens, None))


def _checked(
    sets: SetCollection, ids: list[Id], tokens: list[Id], times: list[float] | None
) -> _Request:
    check_parallel(ids, tokens=tokens, times=times)
    for field, values in (("ids", ids), ("tokens", tokens)):
        check_sizes(values, field, sets.context.settings.max_id)
    reserve(_BYTES_PER_SENT_EVENT * len(ids), "these events")
    return _Request(ids, tokens, numbers_of(tokens), times)


def _plan_adding(draft: Draft[SetsBody], requests: list[_Request]) -> list[Reply]:
    sets = cast(SetCollection, draft.collection)
    if most := sets.config.max_tokens:
        requests = [_newest(one, most) for one in requests]
    times = [t for one in requests for t in one.times or _times_now(sets, len(one.ids))]
    events = _joined(requests, times)
    _log(draft, events)
    draft.reserve_growth()
    _check_set_sizes(sets, draft.snapshot, events.ids)
    return [{"count": draft.snapshot.count}] * len(requests)


def _plan_removing(draft: Draft[SetsBody], requests: list[_Request]) -> list[Reply]:
    """An event for a set that does not exist is dropped, since it would create that set."""
    events = _joined(requests, [REMOVED] * sum(len(one.ids) for one in requests))
    is_held = _are_held(draft.snapshot, events.ids)
    ids, tokens = (list(compress(values, is_held)) for values in (events.ids, events.tokens))
    _log(draft, Events(ids, tokens, events.numbers[is_held], events.times[is_held]))
    return [{"count": draft.snapshot.count}] * len(requests)


def _newest(request: _Request, most: int) -> _Request:
    """Without the events for which a set has no room beside the request's own newer tokens.

    A full set takes no token that is as old as its oldest, so of many with one time it would
    otherwise keep the first.
    """
    ids, tokens, numbers, times = request
    if times is None or len(ids) <= most or max(Counter(map(str, ids)).values()) <= most:
        return request
    tokens_of, is_kept = defaultdict[str, set[str]](set), np.zeros(len(ids), np.bool_)
    for at in np.argsort(times, kind="stable")[::-1].tolist():
        if len(own := tokens_of[str(ids[at])]) < most:
            own.add(str(tokens[at]))
        is_kept[at] = str(tokens[at]) in own
    ids, tokens = list(compress(ids, is_kept)), list(compress(tokens, is_kept))
    return _Request(ids, tokens, numbers[is_kept], list(compress(times, is_kept)))


def _joined(requests: list[_Request], times: list[float]) -> Events:
    ids, tokens, numbers, _ = zip(*requests, strict=True)
    return Events(
        [*chain(*ids)], [*chain(*tokens)], np.concatenate(numbers), np.array(times, float)
    )


def _are_held(snapshot: Snapshot[SetsBody], ids: list[Id]) -> list[bool]:
    rows = zip(ids, snapshot.find(keys_of(ids)).tolist(), strict=True)
    return [row >= 0 or snapshot.pending.has(item) for item, row in rows]


def added_to_stored(sets: SetCollection, snapshot: Snapshot[SetsBody], rows: Columns) -> Columns:
    """The rows of an import, each as events for the stored set with its id, if there is one.

    A stored set first gets its pending events. A set of the file is first cut to the limits, with
    no events, so that importing it again changes nothing.
    """
    ids = decode_ids(rows.ragged["ids"])
    if not any(_are_held(snapshot, ids)):
        return rows
    retention, found = sets.retention, snapshot.find(keys_of(ids))
    size = int(snapshot.sizes(found).sum()) + rows.nbytes
    reserve(FOLDING_FACTOR * size, "adding to these sets", "split the file")
    pending = Histories.of_events(*snapshot.pending.of_sets(ids, 0))
    none = Histories.of_events(*PendingEvents().of_sets(ids, 0))
    stored = Histories.at(snapshot, found, sets.split).after(pending, retention)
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
    ids = [item for item, size in sizes if size + len(pending.of_set(item).ids) > most]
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
