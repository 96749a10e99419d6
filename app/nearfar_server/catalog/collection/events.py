"""Events that are in the log, but have not yet been *folded* into the rows of their sets.

An event is only appended here, so its cost does not depend on its set or its collection.
"""

from bisect import bisect_left
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import orjson

from nearfar_engine.columns import as_text
from nearfar_server.catalog.collection.columns import Columns
from nearfar_server.catalog.collection.ids import Id

BYTES_PER_EVENT = 320


class Events(NamedTuple):
    """Parallel lists, with one event in each position."""

    ids: list[Id]
    tokens: list[Id]
    numbers: list[int]
    """The number that stands for each token."""
    times: list[float]
    """In seconds since 1970, or `REMOVED`."""

    @classmethod
    def of_columns(cls, columns: Columns) -> "Events":
        arrays = columns.arrays
        ids, tokens = orjson.loads(arrays["names"].data)
        return cls(ids, tokens, arrays["numbers"].tolist(), arrays["times"].tolist())

    @classmethod
    def joined(cls, runs: Iterable["Events"]) -> "Events":
        joined = cls([], [], [], [])
        for run in runs:
            joined.extend(run)
        return joined

    def extend(self, more: "Events") -> None:
        for own, values in zip(self, more, strict=True):
            own.extend(values)  # type: ignore[attr-defined]

    def at(self, positions: Sequence[int]) -> "Events":
        return Events(*([values[at] for at in positions] for values in self))  # type: ignore[arg-type]

    def columns(self) -> Columns:
        names, numbers = as_text(orjson.dumps(self[:2])), np.array(self.numbers, np.int64)
        return Columns({"names": names, "numbers": numbers, "times": np.array(self.times, float)})


@dataclass
class _Buffer:
    """It only grows. Sets are known by their *keys*, which are their ids as text."""

    events: Events = field(default_factory=lambda: Events([], [], [], []))
    positions: dict[str, list[int]] = field(default_factory=dict)
    resets: dict[str, list[int]] = field(default_factory=dict)
    """The positions of placeholders, each of which cancels the events for its set before it."""

    def append(self, events: Events, are_resets: bool = False) -> None:
        positions = self.resets if are_resets else self.positions
        first = len(self.events.ids)
        self.events.extend(events)
        for position, key in enumerate(map(str, events.ids), first):
            positions.setdefault(key, []).append(position)

    def copy(self, length: int) -> "_Buffer":
        positions, resets = (
            {key: own[: bisect_left(own, length)] for key, own in one.items() if own[0] < length}
            for one in (self.positions, self.resets)
        )
        return _Buffer(self.events.at(range(length)), positions, resets)


@dataclass(frozen=True)
class PendingEvents:
    """The first `length` events of a buffer, which later snapshots go on to fill."""

    buffer: _Buffer = field(default_factory=_Buffer)
    length: int = 0
    sets: int = 0
    """The number of sets that have any."""
    new_sets: int = 0
    """How many of those sets have no row."""
    first_new: int = 0
    """A position before which no event is for such a set."""

    @property
    def events(self) -> Events:
        return self.buffer.events

    def positions(self, item: Id, first: int = 0) -> list[int]:
        """Where a set's events are, from the position `first` on."""
        if not (own := self.buffer.positions.get(key := str(item))):
            return []
        if (resets := self.buffer.resets.get(key)) and (count := bisect_left(resets, self.length)):
            first = max(first, resets[count - 1])
        return own[bisect_left(own, first) : bisect_left(own, self.length)]

    def has(self, item: Id) -> bool:
        """Whether a set has any. Unlike `positions`, this takes no longer if it has many."""
        own, resets = (
            one.get(str(item), ()) for one in (self.buffer.positions, self.buffer.resets)
        )
        count, cancelled = bisect_left(own, self.length), bisect_left(resets, self.length)
        return count > 0 and (cancelled == 0 or resets[cancelled - 1] < own[count - 1])

    def ids(self, first: int = 0) -> list[Id]:
        """The sets that have events from the position `first` on, ordered by their last event."""
        latest_first = self.events.ids[first : self.length][::-1]
        ids = dict(zip(map(str, latest_first), latest_first, strict=True)).values()
        return list(filter(self.has, reversed(ids)) if self.buffer.resets else reversed(ids))

    def compacted(self) -> Events:
        """Without those that have been cancelled."""
        return self.events.at(sorted(at for item in self.ids() for at in self.positions(item)))

    def with_events(self, events: Events, sets: int, new_sets: int) -> "PendingEvents":
        """`sets` of theirs have no events yet, and `new_sets` of those have no row either."""
        buffer = self._own_buffer()
        buffer.append(events)
        first_new = self.first_new if self.new_sets else self.length
        length = self.length + len(events.ids)
        return PendingEvents(buffer, length, self.sets + sets, self.new_sets + new_sets, first_new)

    def without(self, ids: Collection[Id], new_sets: int) -> "PendingEvents":
        """Cancel the events of some distinct sets that have any. `new_sets` of them have no row."""
        if len(ids) == self.sets:
            return PendingEvents()
        buffer, zeros = self._own_buffer(), [0] * len(ids)
        buffer.append(Events([*ids], [*zeros], zeros, [*zeros]), are_resets=True)
        sets, new_sets = self.sets - len(ids), self.new_sets - new_sets
        return replace(
            self, buffer=buffer, length=self.length + len(ids), sets=sets, new_sets=new_sets
        )

    def _own_buffer(self) -> _Buffer:
        """A write that failed may have left more events in the shared one."""
        is_current = 0 < self.length == len(self.events.ids)
        return self.buffer if is_current else self.buffer.copy(self.length)
