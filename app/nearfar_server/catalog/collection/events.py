"""Events that are in the log, but have not yet been *folded* into the rows of their sets.

An event is only appended here, so its cost does not grow with its set or its collection.
"""

import math
from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import compress, repeat
from typing import NamedTuple

import numpy as np
import orjson

from nearfar_engine.arrays import Array, Doubles, Longs, Mask
from nearfar_engine.columns import as_text
from nearfar_server.catalog.collection.columns import Columns
from nearfar_server.catalog.collection.ids import Id

BYTES_PER_EVENT = 224
"""About what its Python objects take, apart from its text."""

CountNew = Callable[[list[Id]], int]
"""Tells how many of some sets have no row."""

_CANCELS = math.inf
"""The time of a placeholder that cancels all earlier events for its set."""


class Events(NamedTuple):
    """Parallel sequences, with one event in each position."""

    ids: list[Id]
    tokens: list[Id]
    numbers: Longs
    """The number that stands for each token."""
    times: Doubles
    """In seconds since 1970, or `REMOVED`."""

    @classmethod
    def of_columns(cls, columns: Columns) -> "Events":
        ids, tokens = orjson.loads(columns.arrays["names"].data)
        return cls(ids, tokens, columns.arrays["numbers"], columns.arrays["times"])

    def columns(self) -> Columns:
        names = as_text(orjson.dumps([self.ids, self.tokens]))
        return Columns({"names": names, "numbers": self.numbers, "times": self.times})


@dataclass
class _Buffer:
    """Events that only grow in number. Those for one set form a *chain*, until it is cancelled."""

    ids: list[Id] = field(default_factory=list)
    tokens: list[Id] = field(default_factory=list)
    numbers: "array[int]" = field(default_factory=lambda: array("q"))
    times: "array[float]" = field(default_factory=lambda: array("d"))
    previous: "array[int]" = field(default_factory=lambda: array("q"))
    """For each event, the position of the one before it for the same set, or -1."""
    chains: "array[int]" = field(default_factory=lambda: array("q"))
    """For each event, the position at which its chain starts."""
    last: dict[str, int] = field(default_factory=dict)
    """By its id as text, the position of each set's last event."""

    def append(self, events: Events) -> list[Id]:
        """Returns the sets for which a chain starts."""
        previous, chains, last, starters = self.previous, self.chains, self.last, []
        self.ids += events.ids
        self.tokens += events.tokens
        self.numbers.frombytes(events.numbers.tobytes())
        self.times.frombytes(events.times.tobytes())
        for position, item in enumerate(events.ids, len(previous)):
            previous.append(before := last.get(key := str(item), -1))
            if before < 0 or self.times[before] == _CANCELS:
                chains.append(position)
                starters.append(item)
            else:
                chains.append(chains[before])
            last[key] = position
        return starters


class PendingEvents(NamedTuple):
    """The first `length` events of a buffer, which later snapshots go on to fill."""

    buffer: _Buffer = _Buffer()
    length: int = 0
    sets: int = 0
    """The number of sets that have events."""
    new_sets: int = 0
    """How many of those sets have no row."""
    first_new: int = 0
    """A position before which no event is for such a set."""
    has_cancelled: bool = False
    nbytes: int = 0

    def has(self, item: Id) -> bool:
        at = self._last_position(item)
        return at >= 0 and self.buffer.times[at] != _CANCELS

    def flag_those_with_events(self, ids: Sequence[Id]) -> Mask:
        """`has` for many sets. It takes a pass over all events."""
        return self._first_positions(ids) >= 0

    def of_set(self, item: Id) -> Events:
        """One set's events, in a time that does not depend on those of others."""
        buffer, at, positions = self.buffer, self._last_position(item), []
        while at >= 0 and buffer.times[at] != _CANCELS:
            positions.append(at)
            at = buffer.previous[at]
        positions.reverse()
        numbers = np.array([buffer.numbers[at] for at in positions], np.int64)
        times = np.array([buffer.times[at] for at in positions], np.float64)
        return Events(
            [item] * len(positions), [buffer.tokens[at] for at in positions], numbers, times
        )

    def of_sets(self, ids: Sequence[Id], first: int) -> tuple[Events, Longs]:
        """The events of distinct sets from the position `first` on, set by set, and offsets."""
        slot_of_chain = np.full(self.length + 1, -1)
        slot_of_chain[self._first_positions(ids)] = np.arange(len(ids))
        slots = slot_of_chain[self._chains[first:]]
        positions = np.flatnonzero(slots >= 0)
        order = slots[positions].argsort(kind="stable")
        offsets = slots[positions[order]].searchsorted(np.arange(len(ids) + 1))
        return self._at(first + positions[order]), offsets

    def _first_positions(self, ids: Sequence[Id]) -> Longs:
        """Where each set's first event is, or -1 if it has none."""
        found = np.fromiter(map(self.buffer.last.get, map(str, ids), repeat(-1)), np.int64)
        for slot in np.flatnonzero(found >= self.length).tolist():
            found[slot] = self._last_position(ids[slot])
        is_cancelled = self._copy(self.buffer.times) == _CANCELS
        positions: Longs = np.append(np.where(is_cancelled, -1, self._chains), -1)[found]
        return positions

    def ids(self, first: int = 0) -> list[Id]:
        """The sets that have events from the position `first` on, ordered by their last event."""
        if first >= self.length:
            return []
        is_last = np.append(self._copy(self.buffer.times) != _CANCELS, False)
        is_last[self._copy(self.buffer.previous)] = False
        return list(compress(self.buffer.ids[first : self.length], is_last[first:].tolist()))

    def not_cancelled(self) -> Events:
        chains, is_cancelled = self._chains, np.zeros(self.length, np.bool_)
        is_cancelled[chains[self._copy(self.buffer.times) == _CANCELS]] = True
        return self._at(np.flatnonzero(~is_cancelled[chains]))

    def with_events(self, columns: Columns, count_new: CountNew) -> "PendingEvents":
        buffer, events = self._own_buffer(), Events.of_columns(columns)
        starters = buffer.append(events)
        return PendingEvents(
            buffer,
            self.length + len(events.ids),
            self.sets + len(starters),
            self.new_sets + count_new(starters),
            self.first_new if self.new_sets else self.length,
            self.has_cancelled,
            self.nbytes + BYTES_PER_EVENT * len(events.ids) + columns.nbytes,
        )

    def without(self, ids: list[Id], count_new: CountNew) -> "PendingEvents":
        """Cancel the events of some distinct sets."""
        if not (ids := list(compress(ids, self.flag_those_with_events(ids).tolist()))):
            return self
        if (count := len(ids)) == self.sets:
            return PendingEvents()
        buffer = self._own_buffer()
        buffer.append(Events(ids, ids, np.zeros(count, np.int64), np.full(count, _CANCELS)))
        sets, new_sets = self.sets - count, self.new_sets and self.new_sets - count_new(ids)
        length = self.length + count
        return PendingEvents(buffer, length, sets, new_sets, self.first_new, True, self.nbytes)

    def _last_position(self, item: Id) -> int:
        at = self.buffer.last.get(str(item), -1)
        while at >= self.length:
            at = self.buffer.previous[at]
        return at

    @property
    def _chains(self) -> Longs:
        return self._copy(self.buffer.chains)

    def _copy(self, values: "array[int] | array[float]") -> Array:
        """These events' values, copied, since a view would keep the buffer from growing."""
        return np.frombuffer(values[: self.length], np.int64 if values.typecode == "q" else float)

    def _at(self, positions: Longs) -> Events:
        buffer, listed = self.buffer, positions.tolist()
        ids, tokens = ([*map(one.__getitem__, listed)] for one in (buffer.ids, buffer.tokens))
        numbers, times = (self._copy(one)[positions] for one in (buffer.numbers, buffer.times))
        return Events(ids, tokens, numbers, times)

    def _own_buffer(self) -> _Buffer:
        """The buffer to append to. It is a copy if a failed write has left later events in this."""
        if 0 < self.length == len(self.buffer.ids):
            return self.buffer
        (buffer := _Buffer()).append(self._at(np.arange(self.length)))
        return buffer
