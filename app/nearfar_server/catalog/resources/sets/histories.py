"""Sets as *histories*: distinct tokens, oldest first, each with its time.

A stored row has these columns. `tokens` has the numbers. `times` has a time for each of them, or a
single one for all. `sent` is their JSON list, or the text that they come from.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import orjson

from nearfar_engine.arrays import Bytes, Doubles, Longs
from nearfar_engine.columns import as_text, regroup_lists
from nearfar_engine.sets import apply_events
from nearfar_server.catalog.collection.columns import Ragged
from nearfar_server.catalog.collection.events import Events
from nearfar_server.catalog.collection.ids import Id, keys_of
from nearfar_server.catalog.collection.parts import Snapshot
from nearfar_server.catalog.resources.sets.tokens import BYTES_PER_TOKEN, Split, tokens_of
from nearfar_server.memory import reserve, temporarily

_QUOTE = ord('"')
_TYPES = {"tokens": np.int64, "times": np.float64, "sent": np.uint8}
_NO_NUMBERS: Longs = np.zeros(0, np.int64)
_NO_TIMES: Doubles = np.zeros(0)


class Retention(NamedTuple):
    """What a set keeps."""

    most: int = 2**62
    """The number of its newest tokens."""
    expiry: float = -math.inf
    """The time before which a token has expired."""


KEEP_ALL = Retention()


class Histories(NamedTuple):
    """History i has the entries from `offsets[i]` to `offsets[i + 1]`. It can also hold events."""

    numbers: Longs
    times: Doubles
    offsets: Longs
    lists: Bytes
    """JSON lists, one after another, whose members are the tokens."""

    @classmethod
    def of_columns(cls, columns: Mapping[str, Ragged], split: Split | None = None) -> "Histories":
        """`split` is needed if a row may be a text."""
        tokens, times, sent = columns["tokens"], columns["times"], columns["sent"]
        lists = sent.values
        if split and (lists[sent.offsets[:-1][np.diff(sent.offsets) > 0]] == _QUOTE).any():
            lists = as_text(b"".join(as_list(text, split) for text in sent))
        own_times = times_for_each(times, np.diff(tokens.offsets))
        return cls(tokens.values, own_times, tokens.offsets, lists)

    @classmethod
    def at(cls, snapshot: Snapshot[Any], rows: Longs, split: Split | None) -> "Histories":
        """A row of -1 is an empty set."""
        columns = {name: snapshot.column_at(name, rows, kind) for name, kind in _TYPES.items()}
        return cls.of_columns(columns, split)

    @classmethod
    def of_events(cls, events: Events, offsets: Longs) -> "Histories":
        return cls(events.numbers, events.times, offsets, as_text(orjson.dumps(events.tokens)))

    def after(self, events: "Histories", retention: Retention) -> dict[str, Ragged]:
        """The columns of the sets once each has had its events."""
        numbers, times, lists = (
            np.concatenate([getattr(self, name), getattr(events, name)])
            for name in ("numbers", "times", "lists")
        )
        later = events.offsets + len(self.numbers)
        kept, offsets = apply_events(numbers, times, self.offsets, later, *retention)
        return {
            "tokens": Ragged(numbers[kept], offsets),
            "times": Ragged(times[kept], offsets),
            "sent": Ragged(*regroup_lists(lists, len(numbers), kept, offsets)),
        }


def times_for_each(times: Ragged, sizes: Longs) -> Doubles:
    """The times of rows with so many tokens: one for each token, even if a row has a single one."""
    counts = np.diff(times.offsets)
    return times.values.repeat(np.where(counts == 1, sizes, 1).repeat(counts))


def as_list(sent: bytes, split: Split | None) -> bytes:
    """A row's tokens as a JSON list."""
    if not (split and sent.startswith(b'"')):
        return sent
    with temporarily():
        tokens = orjson.dumps(tokens_of(orjson.loads(sent), split))
    reserve(2 * len(tokens), "the tokens of this text")
    return bytes(memoryview(tokens))  # orjson's own take at least 4 KB.


def history_of(
    snapshot: Snapshot[Any], item: Id, split: Split | None, retention: Retention
) -> tuple[list[Id], Doubles]:
    """One set's tokens and times after its pending events.

    This is `Histories.after` without the costs that only many sets repay.
    """
    tokens, numbers, times = list[Id](), _NO_NUMBERS, _NO_TIMES
    if (row := int(snapshot.find(keys_of([item]))[0])) >= 0:
        part, own = snapshot.part_and_row(row)
        ragged = part.columns.ragged
        numbers, times = ragged["tokens"].values_at(own), ragged["times"].values_at(own)
        size = 2 * BYTES_PER_TOKEN * len(numbers) + 3 * len(ragged["sent"].values_at(own))
        reserve(size, "this stored set")
        tokens = orjson.loads(as_list(ragged["sent"][own], split))
        times = times if len(times) == len(numbers) else times.repeat(len(numbers))
    size = len(tokens)
    if snapshot.pending.has(item):
        events = snapshot.pending.of_set(item)
        tokens += events.tokens
        numbers = np.concatenate([numbers, events.numbers])
        times = np.concatenate([times, events.times])
    bounds = np.array([0, size, len(tokens)])
    kept, _ = apply_events(numbers, times, bounds[:2], bounds[1:], *retention)
    return list(map(tokens.__getitem__, kept.tolist())), times[kept]
