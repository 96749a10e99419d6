"""Collecting a join's pairs, and turning rows back into the items that they stand for."""

import threading
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Ints, Longs
from nearfar_engine.errors import TooManyPairsError
from nearfar_engine.joins.compare.buckets import Found
from nearfar_engine.joins.sides import Sides
from nearfar_engine.kernels.bits import mix
from nearfar_engine.kernels.jit import bare_kernel, helper, kernel
from nearfar_engine.kernels.lanes import prefetch
from nearfar_engine.sets.corpus.prepared import Copies
from nearfar_engine.task import Task, row_slices

_BYTES_PER_PAIR = 64
"""At the peak. Where results may lie on disk, only the table of repeats counts, which is half."""


class Pairs(NamedTuple):
    """With `k`, by left item and then from the best; else in no particular order.

    In a symmetric self-join, left is less than right wherever both orders are allowed.
    """

    left: Ints
    right: Ints
    similarities: Doubles


class DistancePairs(NamedTuple):
    """Of a join by a `metric`."""

    left: Ints
    right: Ints
    distances: Doubles


class Groups(NamedTuple):
    """Connected components of two or more. Group i is `items[starts[i]:starts[i + 1]]`.

    Items are numbered through the left side and then the right. Groups come by their first item.
    """

    items: Longs
    starts: Longs


@dataclass(frozen=True)
class Joined:
    pairs: Pairs | DistancePairs | None
    """None if only groups were asked for."""
    groups: Groups
    pair_count: int | None
    """An approximate join that keeps only groups cannot tell them from repeats."""
    method: str
    estimated_recall: float
    repetitions: int
    candidates: int
    """The number of pairs that were verified."""
    sketch: str | None = None
    """The bits kept of each hash, if the join compared sketches: `1-bit` or `4-bit`."""


class Collector:
    """Takes verified pairs from any thread. With no `max_pairs`, it keeps only their components."""

    def __init__(self, copies: Copies, copies_count: bool, max_pairs: int | None, task: Task):
        self._copies, self._counts, self._max_pairs, self._task = (
            copies,
            copies.counts,
            max_pairs,
            task,
        )
        self._copies_count = copies_count and copies.on_right is None
        self.among_copies = self._copies_count * int(self._counts @ (self._counts - 1)) // 2
        self.count, self.may_repeat = self.among_copies, False
        self._parents = np.arange(len(self._counts))
        self.degrees = np.zeros(len(self._counts), np.int64)
        """For each row, the pairs of items that it has been found in."""
        self._keys, self._similarities, self.candidates = np.zeros(0, np.int64), np.zeros(0), 0
        self._seen, self._held = np.zeros(1024, np.int64), 0
        self._lock = threading.Lock()
        self._check()

    def receive(self, found: Found) -> Longs:
        """Returns the keys that may be new."""
        keys, similarities, candidates = found
        with self._lock:
            self.candidates += candidates
            if self._max_pairs is not None:
                held = self._held
                self._make_room(held + len(keys))
                seen = self._seen[: None if self.may_repeat else 0]
                self._held = _append(seen, keys, similarities, self._keys, self._similarities, held)
                keys = self._keys[held : self._held]
            self.count += _unite(self._parents, self.degrees, self._counts, keys)
            self._check()
        return keys

    @property
    def keys(self) -> Longs:
        return self._keys[: self._held]

    def pairs(self, first_right: int) -> Pairs:
        keys, similarities = self.keys, self._similarities[: self._held]
        pairs = Pairs(*(self._task.allocate(self.count, kind) for kind in ("i4", "i4", "f8")))
        copies = self._copies
        _expand(keys, similarities, copies.items, copies.starts, self._copies_count, pairs)
        if copies.on_right is not None:
            pairs.right[:] -= first_right
        return pairs

    def groups(self) -> Groups:
        _flatten(self._parents)
        linked = np.bincount(self._parents, minlength=len(self._parents))[self._parents] > 1
        wanted = np.repeat(linked | self._copies_count & (self._counts > 1), self._counts)
        items, roots = self._copies.items[wanted], np.repeat(self._parents, self._counts)[wanted]
        firsts = np.full(len(self._parents), 2**31)
        np.minimum.at(firsts, roots, items)
        ordered = np.sort(firsts[roots] << 32 | items)
        starts = np.flatnonzero(np.diff(ordered >> 32, prepend=-1, append=-1))
        return Groups(ordered & 0xFFFFFFFF, starts if len(starts) else np.zeros(1, np.int64))

    def _make_room(self, size: int) -> None:
        held = self.keys, self._similarities[: self._held]
        if size > len(self._keys):
            self._keys, self._similarities = (
                self._task.allocate(2 * size, k) for k in ("i8", "f8")
            )
            self._keys[: self._held], self._similarities[: self._held] = held
        if self.may_repeat and 2 * size > len(self._seen):
            self._seen = np.zeros(2 << size.bit_length(), np.int64)
            _append(self._seen, *held, self._keys, self._similarities, 0)

    def _check(self) -> None:
        if self._max_pairs is None:
            return
        advice = 'raise `threshold`, set `max_similarity`, or ask for "output": "groups"'
        if self.count > self._max_pairs:
            raise TooManyPairsError(
                f"the join has more than `max_pairs` ({self._max_pairs:,}) pairs; {advice}"
            )
        size = self._held * self.may_repeat / 2 if self._task.spill else self.count
        self._task.reserve(size * _BYTES_PER_PAIR, "the pairs", advice)


class ItemCollector(Collector):
    """For pairs of items, which keep their sides."""

    def __init__(self, sides: Sides, max_pairs: int | None, task: Task):
        items = np.arange(sides.items + 1)
        super().__init__(Copies(items[:-1], items, None), False, max_pairs, task)
        self._first_right = sides.first_right

    def add(self, left: Ints | Longs, right: Ints | Longs, similarities: Doubles) -> None:
        keys = (right + np.int64(self._first_right)) << 32 | left
        self.receive(Found(keys, similarities, 0))

    def pairs_as_added(self) -> Pairs:
        left, right = (self._task.allocate(self.count, np.int32) for _ in range(2))
        for some in row_slices(self.count, 1):
            left[some] = self.keys[some] & 0xFFFFFFFF
            right[some] = (self.keys[some] >> 32) - self._first_right
        return Pairs(left, right, self._similarities[: self.count])


@bare_kernel
def _append(
    seen: Longs, keys: Longs, values: Doubles, all_keys: Longs, all_values: Doubles, count: int
) -> int:
    """Append the pairs that are new to a hash set, or all if that has no slots. No key is 0."""
    for at, key in enumerate(keys):
        all_keys[count], all_values[count], is_new = key, values[at], True
        if len(seen):
            prefetch(seen, mix(keys[min(at + 16, len(keys) - 1)]) & len(seen) - 1)
            slot = mix(key) & len(seen) - 1
            while seen[slot] != 0 and seen[slot] != key:
                slot = slot + 1 & len(seen) - 1
            is_new, seen[slot] = seen[slot] == 0, key
        count += is_new
    return count


@helper
def _root(parents: Longs, row: int) -> int:
    while parents[row] != row:
        parents[row] = parents[parents[row]]
        row = parents[row]
    return row


@kernel
def _unite(parents: Longs, degrees: Longs, counts: Longs, keys: Longs) -> int:
    """Gives the number of pairs of items that the keys stand for."""
    pairs = 0
    for key in keys:
        x, y = key >> 32, key & 0xFFFFFFFF
        one, other, weight = _root(parents, x), _root(parents, y), counts[x] * counts[y]
        parents[max(one, other)] = min(one, other)
        degrees[x] += weight
        degrees[y] += weight
        pairs += weight
    return pairs


@kernel
def _flatten(parents: Longs) -> None:
    for row in range(len(parents)):
        parents[row] = parents[parents[row]]


@kernel
def _expand(
    keys: Longs,
    similarities: Doubles,
    items: Longs,
    starts: Longs,
    among_copies: bool,
    pairs: Pairs,
) -> None:
    count = 0
    for pair in range(len(keys) + (len(starts) - 1) * among_copies):
        listed = pair < len(keys)
        x = keys[pair] >> 32 if listed else pair - len(keys)
        y = keys[pair] & 0xFFFFFFFF if listed else x
        for one in range(starts[x], starts[x + 1]):
            for other in range(starts[y], starts[y + 1] if listed else one):
                pairs.left[count] = min(items[one], items[other])
                pairs.right[count] = max(items[one], items[other])
                pairs.similarities[count] = similarities[pair] if listed else 1.0
                count += 1
