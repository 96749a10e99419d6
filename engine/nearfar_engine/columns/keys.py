"""Finding many keys at once among the rows of a ragged column.

A key is a JSON integer or string, and is known by its text without the quotes. So 7 and "7" are
one key.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Bytes, Ints, Longs, Mask, Record
from nearfar_engine.columns.hashing import SEED, first_slot, probe, slots_for
from nearfar_engine.columns.json_text import (
    QUOTE,
    ZERO,
    as_text,
    byte_at,
    end_of_value,
    hash_bytes,
    is_digit,
)
from nearfar_engine.columns.sorting import merge_sort, unsorted
from nearfar_engine.kernels.bits import mix, wide
from nearfar_engine.kernels.jit import bare_kernel, helper, kernel, unchecked
from nearfar_engine.kernels.lanes import prefetch

Span = tuple[int, int]

KEY = np.dtype([("start", np.int64), ("end", np.int64), ("hash", np.int64)])

NO_BOUND = 2**63 - 1

_BATCH, _MOST_DIGITS = 64, 18


class Keys(NamedTuple):
    text: Bytes
    records: Array
    """One `KEY` for each."""

    @classmethod
    def of_list(cls, content: bytes) -> "Keys":
        """From a JSON list."""
        text, records = as_text(content), np.empty(len(content) // 2, KEY)
        return cls(text, records[: _read_list(text, SEED, records)])

    @classmethod
    def of_column(cls, text: Bytes, offsets: Longs) -> "Keys":
        _read_column(text, offsets, SEED, records := np.empty(len(offsets) - 1, KEY))
        return cls(text, records)


class KeyIndex(NamedTuple):
    """A hash table over a column whose row i is `text[offsets[i]:offsets[i + 1]]`."""

    text: Bytes
    offsets: Longs
    slots: Ints

    @classmethod
    def of(cls, text: Bytes, offsets: Longs) -> "KeyIndex":
        return cls(text, offsets, slots_for(Keys.of_column(text, offsets).records["hash"].copy()))

    def find(self, keys: Keys, alive: Mask, first_row: int, rows: Longs) -> None:
        """For each key i that a live row has, set `rows[i]` to `first_row` plus the last such row.

        An empty `alive` says that all rows are.
        """
        _find(self, keys, alive, first_row, rows)

    def least_bound(self, alive: Mask) -> int:
        """The least n such that each live key is one of the integers 0 to n − 1, or else
        `NO_BOUND`. `alive` is as in `find`."""
        return _least_bound(self, alive)

    def sorted_rows(self) -> Ints:
        """By the length of the key, and then by its bytes. That sorts natural numbers by value."""
        orders = unsorted(len(self.offsets) - 1)
        order: Ints = orders[_sort_rows(self, orders)].copy()
        return order


@helper
def _unquoted(text: Bytes, start: int, end: int) -> Span:
    is_string = byte_at(text, start) == QUOTE
    return start + is_string, end - is_string


@helper
def _key_of(index: KeyIndex, row: int) -> Span:
    return _unquoted(index.text, index.offsets[row], index.offsets[row + 1])


@helper
def _write_key(text: Bytes, span: Span, digest: int, key: Record) -> None:
    start, end = _unquoted(text, span[0], span[1])
    key.start, key.end, key.hash = start, end, mix(hash_bytes(text, start, end, digest))


@unchecked
@bare_kernel
def _read_list(text: Bytes, seed: int, records: Array) -> int:
    start, count = wide(1), wide(0)
    while start < len(text) - 1:
        end = end_of_value(text, start)
        _write_key(text, (start, end), seed, records[count])
        start, count = end + 1, count + 1
    return count


@bare_kernel
def _read_column(text: Bytes, offsets: Longs, seed: int, records: Array) -> None:
    for row in range(len(offsets) - 1):
        _write_key(text, (offsets[row], offsets[row + 1]), seed, records[row])


@helper
def _compare(text: Bytes, span: Span, other_text: Bytes, other: Span) -> int:
    order, at = (span[1] - span[0]) - (other[1] - other[0]), 0
    while order == 0 and span[0] + at < span[1]:
        order, at = byte_at(text, span[0] + at) - byte_at(other_text, other[0] + at), at + 1
    return order


@unchecked
@kernel
def _find(index: KeyIndex, keys: Keys, alive: Mask, first_row: int, rows: Longs) -> None:
    """A key waits for three reads from memory: its slot, its row's offsets, and its row's text.
    A batch of keys takes each step together, so that their reads overlap."""
    slots, guesses = index.slots, np.empty(_BATCH, np.int64)
    for first in range(0, len(keys.records), _BATCH):
        batch = keys.records[first : first + _BATCH]
        for key in batch:
            prefetch(slots, first_slot(slots, key.hash))
        for at, key in enumerate(batch):
            guesses[at], _ = probe(slots, key.hash, first_slot(slots, key.hash))
            prefetch(index.offsets, guesses[at])
        for row in guesses[: len(batch)]:
            prefetch(index.text, index.offsets[max(row, 0)])
        for at, key in enumerate(batch):
            row = _live_row(index, keys.text, key, alive) if guesses[at] >= 0 else -1
            if row >= 0:
                rows[first + at] = first_row + row


@helper
def _live_row(index: KeyIndex, text: Bytes, key: Record, alive: Mask) -> int:
    digest, wanted = key.hash, (key.start, key.end)
    row, slot = probe(index.slots, digest, first_slot(index.slots, digest))
    while row >= 0:
        is_equal = _compare(index.text, _key_of(index, row), text, wanted) == 0
        if is_equal and (len(alive) == 0 or alive[row]):
            break
        row, slot = probe(index.slots, digest, slot)
    return row


@bare_kernel
def _least_bound(index: KeyIndex, alive: Mask) -> int:
    bound = 0
    for row in range(len(index.offsets) - 1):
        if len(alive) and not alive[row]:
            continue
        (start, end), number = _key_of(index, row), 0
        if end - start > _MOST_DIGITS or (end - start > 1 and byte_at(index.text, start) == ZERO):
            return NO_BOUND
        for at in range(start, end):
            if not is_digit(byte_at(index.text, at)):
                return NO_BOUND
            number = 10 * number + byte_at(index.text, at) - ZERO
        bound = max(bound, number + 1)
    return bound


@helper
def _precedes(index: KeyIndex, row: int, other: int) -> bool:
    return _compare(index.text, _key_of(index, row), index.text, _key_of(index, other)) < 0


_sort = merge_sort(_precedes)


@bare_kernel
def _sort_rows(index: KeyIndex, orders: Ints) -> int:
    return _sort(index, orders)
