"""From tokens, which are any 64-bit integers, to small codes in order of first appearance."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Ints, Longs
from nearfar_engine.kernels.bits import mix
from nearfar_engine.kernels.jit import bare_kernel, helper
from nearfar_engine.kernels.lanes import element, lowest_bit, prefetch
from nearfar_engine.task import Task

_ENTRY = np.dtype([("token", "i8"), ("code", "i4"), ("seen_in", "i4")])
"""`seen_in` is the last row with the token, counted from 1; so 0 marks a free entry."""
_SPARSE_UP_TO = 1 << 18
"""A table up to this size is kept nearly empty, since each collision is a mispredicted branch."""
_RUN, _AHEAD, _COUNTED_PER_CODE = 256, 512, 32
_TOKENS_PER_THREAD = 1 << 18


class Encoded(NamedTuple):
    codes: Ints
    """Each row's, without repeats, start where its tokens do."""
    sizes: Ints
    prints: Longs
    """A fingerprint of each set."""


def encode(tokens: Longs, offsets: Longs, task: Task) -> tuple[Encoded, int]:
    """Also gives the number of codes.

    Runs of rows are numbered apart, and all but the first are then renumbered. Each thread has a
    long one, and the short ones at the end go to whichever are quickest.
    """
    into = _room_for(tokens, offsets)
    threads = min(task.pool.threads, len(tokens) // _TOKENS_PER_THREAD)
    shares = np.repeat([4, 1], threads).cumsum() if threads > 1 else np.ones(1, int)
    cuts = offsets.searchsorted(shares[:-1] * len(tokens) // shares[-1]).tolist()
    runs, parts = list(pairwise([0, *cuts, len(offsets) - 1])), len(shares)
    known = task.part(0.8).map(lambda rows: _number(tokens, offsets, into, *rows), runs)
    universe = len(known[0])
    if parts > 1:
        joined, ends = np.concatenate(known), np.cumsum([0, *map(len, known)])
        merged = _room_for(joined, ends)
        universe = len(_number(joined, ends, merged, 0, parts, 2 << len(joined).bit_length(), 0))
        pieces = [
            (merged.codes[ends[part] :], *piece)
            for part in range(1, parts)
            for piece in pairwise(np.linspace(*runs[part], 3, dtype=int).tolist())
        ]
        task.part(0).map(lambda piece: _renumber(offsets, into, *piece), pieces)
    task.advance(0.2)
    return into, universe


def ranks_of(rows: Encoded, offsets: Longs, universe: int) -> Ints:
    """Of each code, from the rarest in an even sample: any order gives the same pairs."""
    frequencies, ranks = np.zeros(universe, np.int64), np.empty(universe, np.int32)
    stride = max(len(rows.codes) // max(_COUNTED_PER_CODE * universe, 1 << 18), 1)
    _count(offsets, rows, stride, frequencies)
    ranks[np.argsort(frequencies, kind="stable")] = np.arange(universe)
    return ranks


def _room_for(tokens: Longs, offsets: Longs) -> Encoded:
    count = len(offsets) - 1
    return Encoded(np.empty(len(tokens), "i4"), np.empty(count, "i4"), np.empty(count, "i8"))


def _number(
    tokens: Longs,
    offsets: Longs,
    into: Encoded,
    row: int,
    stop: int,
    size: int = 8192,
    sparse_up_to: int = _SPARSE_UP_TO,
) -> Longs:
    """Encode some rows, starting with a table of `size`, and give the token of each code."""
    table, known = np.zeros(0, _ENTRY), 0
    homes, vocabulary = np.empty(_RUN, np.int64), np.zeros(0, np.int64)
    while row < stop:
        old, table, most = table, np.zeros(size, _ENTRY), size // (8 if size < sparse_up_to else 2)
        _move(old, table)
        vocabulary = np.concatenate([vocabulary[:known], np.empty(most - known, np.int64)])
        row, known = _encode(tokens, offsets, table, vocabulary, homes, into, row, stop, known)
        size *= 4 if size < sparse_up_to else 2
    return vocabulary[:known]


@bare_kernel
def _encode(
    tokens: Longs,
    offsets: Longs,
    table: Array,
    vocabulary: Longs,
    homes: Longs,
    into: Encoded,
    first: int,
    stop: int,
    known: int,
) -> tuple[int, int]:
    """Stops at a row that might overfill the vocabulary. Returns it, and the number of codes."""
    for row in range(first, stop):
        end, written, fingerprint = offsets[row + 1], np.uint64(offsets[row]), 0
        if known + end - offsets[row] > len(vocabulary):
            return row, known
        for start in range(offsets[row], end, _RUN):
            # Hashing by itself is vectorised, and lets the table's cache misses overlap.
            size = min(end - start, _RUN)
            for at in range(size):
                homes[at] = _home(table, element(tokens, start + at))
                fingerprint += mix(element(tokens, start + at))
            for at in range(size if len(table) > 1 << 17 else 0):
                prefetch(table, homes[at])
            for at in range(size):
                prefetch(tokens, start + at + _AHEAD)
                token = element(tokens, start + at)
                entry = table[_slot_of(table, homes[at], token)]
                if entry.seen_in == 0:
                    entry.token, entry.code, vocabulary[known] = token, known, token
                    known += 1
                if entry.seen_in <= row:
                    entry.seen_in, into.codes[written] = row + 1, entry.code
                    written += np.uint64(1)
                else:
                    fingerprint -= mix(token)
        into.sizes[row], into.prints[row] = np.int64(written) - offsets[row], fingerprint
    return stop, known


@bare_kernel
def _move(old: Array, table: Array) -> None:
    for at in range(len(old)):
        if old[at].seen_in:
            table[_slot_of(table, _home(table, old[at].token), old[at].token)] = old[at]


@helper
def _home(table: Array, token: int) -> int:
    """Consecutive tokens get consecutive slots, so a dense range is compact and never collides."""
    stirred = (token >> lowest_bit(len(table))) * 0x2545F4914F6CDD1D
    home: int = token + (stirred ^ stirred >> 29) & len(table) - 1
    return home


@helper
def _slot_of(table: Array, home: int, token: int) -> np.uint64:
    """Each token has a stride of its own, or two dense ranges that overlap would crawl."""
    slot = np.uint64(home)
    while table[slot].token != token and table[slot].seen_in:
        slot = slot + np.uint64(mix(token) | 1) & np.uint64(len(table) - 1)
    return slot


@bare_kernel
def _renumber(offsets: Longs, rows: Encoded, numbers: Ints, first: int, stop: int) -> None:
    for row in range(first, stop):
        codes = rows.codes[offsets[row] :]
        for at in range(rows.sizes[row]):
            codes[at] = element(numbers, codes[at])


@bare_kernel
def _count(offsets: Longs, rows: Encoded, stride: int, frequencies: Longs) -> None:
    for row in range(0, len(rows.sizes), stride):
        for at in range(offsets[row], offsets[row] + rows.sizes[row]):
            frequencies[element(rows.codes, at)] += 1
