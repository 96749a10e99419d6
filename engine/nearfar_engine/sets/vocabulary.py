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
_RUN = 256


class Encoded(NamedTuple):
    codes: Ints
    """Without repeats in a row."""
    offsets: Longs
    prints: Longs
    """A fingerprint of each set."""
    frequencies: Longs


def encode(tokens: Longs, offsets: Longs) -> Encoded:
    count, row, known, size = len(offsets) - 1, 0, 0, 8192
    codes, ends = np.empty(len(tokens), np.int32), np.zeros(count + 1, np.int64)
    encoded, table = Encoded(codes, ends, np.empty(count, np.int64), ends[:0]), np.zeros(0, _ENTRY)
    while row < count:
        old, table, most = table, np.zeros(size, _ENTRY), size // (8 if size < _SPARSE_UP_TO else 2)
        _move(old, table)
        frequencies = np.concatenate(
            [encoded.frequencies[:known], np.zeros(most - known, np.int64)]
        )
        encoded, keys = encoded._replace(frequencies=frequencies), np.empty(_RUN, np.int64)
        row, known = _encode(tokens, offsets, table, keys, encoded, row, known)
        size *= 4 if size < _SPARSE_UP_TO else 2
    return encoded._replace(codes=codes[: ends[-1]], frequencies=encoded.frequencies[:known])


@bare_kernel
def _encode(
    tokens: Longs, offsets: Longs, table: Array, keys: Longs, into: Encoded, first: int, known: int
) -> tuple[int, int]:
    """Stops at a row whose tokens might not all fit. Returns it, and the number of codes."""
    written = np.uint64(into.offsets[first])
    for row in range(first, len(into.prints)):
        end, fingerprint = offsets[row + 1], 0
        if known + end - offsets[row] > len(into.frequencies):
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
                    entry.seen_in, into.codes[written] = row + 1, entry.code
                    into.frequencies[np.uint32(entry.code)] += 1
                    fingerprint += keys[at]
                    written += np.uint64(1)
        into.offsets[row + 1], into.prints[row] = written, fingerprint
    return len(into.prints), known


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
