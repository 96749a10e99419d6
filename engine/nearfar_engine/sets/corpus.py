"""Sets made ready for a join: distinct, in order of size, and each with its rarest tokens first."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Ints, Longs, Mask
from nearfar_engine.errors import InvalidInputError
from nearfar_engine.kernels.bits import mix
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import lowest_bit
from nearfar_engine.task import Task


class Sets(NamedTuple):
    """Set i is `tokens[offsets[i]:offsets[i + 1]]`: any integers, in any order, repeats allowed."""

    tokens: Longs
    offsets: Longs

    @classmethod
    def of(cls, sets: Iterable[Iterable[int]]) -> "Sets":
        rows = [np.fromiter(tokens, np.int64) for tokens in sets]
        offsets = np.cumsum([0, *map(len, rows)])
        return cls(np.concatenate([np.zeros(0, np.int64), *rows]), offsets)

    def part(self, rows: slice) -> "Sets":
        offsets = self.offsets[rows.start : rows.stop + 1]
        return Sets(self.tokens[offsets[0] : offsets[-1]], offsets - offsets[0])

    def checked(self) -> "Sets":
        tokens, offsets = (np.require(array, np.int64, ["C", "W"]) for array in self)
        ends = offsets.ravel()[[0, -1]].tolist() if offsets.size else None
        flat = tokens.ndim == offsets.ndim == 1
        if not flat or ends != [0, len(tokens)] or (np.diff(offsets) < 0).any():
            raise InvalidInputError("offsets: expected them to rise from 0 to the number of tokens")
        return Sets(tokens, offsets)


class Copies(NamedTuple):
    """Row r of a join stands for the input's `items[starts[r]:starts[r + 1]]`, which are identical.

    Items are numbered through the left side and then the right.
    """

    items: Longs
    starts: Longs
    on_right: Mask | None
    """For each row; None in a self-join."""

    @property
    def counts(self) -> Longs:
        return np.diff(self.starts)


class Corpus(NamedTuple):
    tokens: Ints
    """Ranks by frequency, rising within each row."""
    offsets: Longs
    sizes: Ints
    universe: int


def prepare(left: Sets, right: Sets | None, task: Task) -> tuple[Corpus, Copies]:
    """Empty sets are dropped, since they are similar to nothing."""
    sets, first_right = left, len(left.offsets) - 1
    if right is not None:
        offsets = np.concatenate([left.offsets, right.offsets[1:] + len(left.tokens)])
        sets = Sets(np.concatenate([left.tokens, right.tokens]), offsets)
    task.reserve(16 * len(sets.tokens) + 1200 * len(sets.offsets), "this join", "join fewer sets")
    codes, offsets = np.empty(len(sets.tokens), np.int32), np.zeros_like(sets.offsets)
    prints = np.zeros(len(offsets) - 1, np.int64)
    frequencies = _encode(sets, codes, offsets, prints)
    task.check()
    sizes, on_right = np.diff(offsets), np.arange(len(prints)) >= first_right
    # By size, and then so that copies on one side are adjacent.
    items = np.argsort(sizes << 33 | prints & 0xFFFFFFFF | on_right.astype(np.int64) << 32)
    items = items[np.count_nonzero(sizes == 0) :]
    starts = _runs_of_copies(codes, offsets, prints, items, first_right, len(frequencies))
    firsts = items[starts[:-1]]
    ranks = np.empty(len(frequencies), np.int32)
    ranks[np.argsort(frequencies, kind="stable")] = np.arange(len(ranks))
    ends = np.concatenate([[0], np.cumsum(sizes[firsts])])
    corpus = Corpus(np.empty(ends[-1], np.int32), ends, sizes[firsts].astype(np.int32), len(ranks))

    def fill(rows: slice) -> None:
        _copy_ranked(codes, offsets, ranks, firsts, corpus, rows.start, rows.stop)

    task.map_rows(fill, len(firsts), len(codes) // max(len(firsts), 1) + 1)
    return corpus, Copies(items, starts, None if right is None else on_right[firsts])


@kernel
def _encode(sets: Sets, codes: Ints, offsets: Longs, prints: Longs) -> Longs:
    """Number the tokens, drop repeats, and fingerprint each set. Returns each code's frequency."""
    table = np.full((1024, 4), -1)  # token, code, last row, frequency
    known = written = 0
    for row in range(len(prints)):
        start, end = sets.offsets[row], sets.offsets[row + 1]
        while 3 * (known + end - start) > 2 * len(table):
            old, table = table, np.full((2 * len(table), 4), -1)
            for entry in range(len(old)):
                if old[entry, 1] >= 0:
                    slot = _slot_of(table, old[entry, 0])
                    for field in range(4):
                        table[slot, field] = old[entry, field]
        for at in range(start, end):
            token = sets.tokens[at]
            slot = _slot_of(table, token)
            if table[slot, 1] < 0:
                table[slot, 0], table[slot, 1], table[slot, 3] = token, known, 0
                known += 1
            if table[slot, 2] != row:
                table[slot, 2] = row
                table[slot, 3] += 1
                codes[written] = table[slot, 1]
                prints[row] += mix(token)
                written += 1
        offsets[row + 1] = written
    frequencies = np.empty(known, np.int64)
    for entry in range(len(table)):
        if table[entry, 1] >= 0:
            frequencies[table[entry, 1]] = table[entry, 3]
    return frequencies


@helper
def _slot_of(table: Longs, token: int) -> int:
    slot = mix(token) & (len(table) - 1)
    while table[slot, 1] >= 0 and table[slot, 0] != token:
        slot = (slot + 1) & (len(table) - 1)
    return slot


@kernel
def _runs_of_copies(
    codes: Ints, offsets: Longs, prints: Longs, items: Longs, first_right: int, universe: int
) -> Longs:
    """Where each run starts. A copy that is not recognised is found as an ordinary pair."""
    starts, marks, count = np.empty(len(items) + 1, np.int64), np.full(universe, -1), 0
    for position in range(len(items)):
        item, before = items[position], items[position - 1]
        same = position > 0 and prints[item] == prints[before]
        same &= (item < first_right) == (before < first_right)
        if same and offsets[item + 1] - offsets[item] == offsets[before + 1] - offsets[before]:
            for at in range(offsets[before], offsets[before + 1]):
                marks[codes[at]] = position
            for at in range(offsets[item], offsets[item + 1]):
                same &= marks[codes[at]] == position
            if same:
                continue
        starts[count] = position
        count += 1
    starts[count] = len(items)
    return starts[: count + 1]


@kernel
def _copy_ranked(
    codes: Ints, offsets: Longs, ranks: Ints, firsts: Longs, corpus: Corpus, start: int, stop: int
) -> None:
    """Sorts each row through a two-level bitset, which takes no comparisons."""
    bits = np.zeros(corpus.universe // 64 + 1, np.int64)
    summary = np.zeros(len(bits) // 64 + 1, np.int64)
    for row in range(start, stop):
        source, target = offsets[firsts[row]], corpus.offsets[row]
        if corpus.sizes[row] ** 2 < max(8 * len(summary), 200):
            for size in range(corpus.sizes[row]):
                _insert(corpus.tokens[target:], size, ranks[codes[source + size]])
            continue
        for at in range(source, source + corpus.sizes[row]):
            rank = ranks[codes[at]]
            bits[rank >> 6] |= 1 << (rank & 63)
            summary[rank >> 12] |= 1 << (rank >> 6 & 63)
        for group in range(len(summary)):
            while summary[group]:
                word = 64 * group + lowest_bit(summary[group])
                summary[group] &= summary[group] - 1
                flags, bits[word] = bits[word], 0
                while flags:
                    corpus.tokens[target] = 64 * word + lowest_bit(flags)
                    flags &= flags - 1
                    target += 1


@helper
def _insert(tokens: Ints, size: int, token: int) -> None:
    """For a row that is short beside the universe: insertion without a branch."""
    for at in range(size):
        tokens[at], token = min(tokens[at], token), max(tokens[at], token)
    tokens[size] = token
