"""From tokens, which are any 64-bit integers, to small codes."""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Ints, Longs
from nearfar_engine.kernels.bits import mix
from nearfar_engine.kernels.jit import bare_kernel, helper
from nearfar_engine.kernels.lanes import element, prefetch

_ENTRY = np.dtype([("key", "i8"), ("code", "i4"), ("seen_in", "i4")])
"""`seen_in` is the last row with the token, counted from 1; so 0 marks a free entry."""
_SPARSE_UP_TO = 1 << 18
"""A table up to this size is kept nearly empty, since each collision is a mispredicted branch."""
_RUN, _COUNTED_A_CODE = 256, 64


class Encoded(NamedTuple):
    codes: Ints
    """Without repeats in a row."""
    offsets: Longs
    prints: Longs
    """A fingerprint of each set."""
    frequencies: Longs
    """In an even sample. They only order the tokens, and any order gives the same pairs."""


def encode(tokens: Longs, offsets: Longs) -> Encoded:
    count, row, known, size = len(offsets) - 1, 0, 0, 8192
    into = np.empty(len(tokens), np.int32), np.zeros(count + 1, np.int64), np.empty(count, np.int64)
    table, keys = np.zeros(0, _ENTRY), np.empty(_RUN, np.int64)
    while row < count:
        old, table, most = table, np.zeros(size, _ENTRY), size // (8 if size < _SPARSE_UP_TO else 2)
        _move(old, table)
        row, known = _encode(tokens, offsets, table, most, keys, into, row, known)
        size *= 4 if size < _SPARSE_UP_TO else 2
    codes = into[0][: into[1][-1]]
    stride = max(len(codes) // max(_COUNTED_A_CODE * known, 1 << 18), 1) | 1
    return Encoded(codes, *into[1:], np.bincount(codes[::stride], minlength=known))


@bare_kernel
def _encode(
    tokens: Longs,
    offsets: Longs,
    table: Array,
    most: int,
    keys: Longs,
    into: tuple[Ints, Longs, Longs],
    first: int,
    known: int,
) -> tuple[int, int]:
    """Stops at a row that might take the codes past `most`. Returns it, and their number."""
    codes, ends, prints = into
    written = np.uint64(ends[first])
    for row in range(first, len(prints)):
        end, fingerprint = offsets[row + 1], 0
        if known + end - offsets[row] > most:
            return row, known
        for start in range(offsets[row], end, _RUN):
            # Hashing by itself is vectorised, and lets the table's cache misses overlap.
            size = min(end - start, _RUN)
            for at in range(size):
                keys[at] = mix(element(tokens, start + at))
            for at in range(size if len(table) > 1 << 15 else 0):
                prefetch(table, keys[at] & len(table) - 1)
            for at in range(size):
                entry = table[_slot_of(table, keys[at])]
                if entry.seen_in == 0:
                    entry.key, entry.code = keys[at], known
                    known += 1
                if entry.seen_in <= row:
                    entry.seen_in, codes[written] = row + 1, entry.code
                    fingerprint += keys[at]
                    written += np.uint64(1)
        ends[row + 1], prints[row] = written, fingerprint
    return len(prints), known


@bare_kernel
def _move(old: Array, table: Array) -> None:
    for at in range(len(old)):
        if old[at].seen_in:
            table[_slot_of(table, old[at].key)] = old[at]


@helper
def _slot_of(table: Array, key: int) -> np.uint64:
    last = np.uint64(len(table) - 1)
    slot = np.uint64(key) & last
    while table[slot].key != key and table[slot].seen_in:
        slot = slot + np.uint64(1) & last
    return slot
