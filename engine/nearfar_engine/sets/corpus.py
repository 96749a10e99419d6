"""Sets made ready for a join: distinct, in order of size, with tokens ranked by rarity."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Ints, Longs, Mask
from nearfar_engine.errors import InvalidInputError
from nearfar_engine.kernels.jit import bare_kernel, helper, kernel
from nearfar_engine.kernels.lanes import LANES, element, load, lowest_bit, prefetch, splat, store
from nearfar_engine.sets.vocabulary import encode
from nearfar_engine.task import Task

_SHORT, _AHEAD = 160, 6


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
    """Ranks by frequency, rising within those rows that `sort_rows` has been given."""
    offsets: Longs
    sizes: Ints
    universe: int

    @property
    def typical_size(self) -> float:
        """Of the set that a random token is in."""
        sizes = self.sizes.astype(np.float64)
        return float(sizes @ sizes) / max(len(self.tokens), 1)


def prepare(left: Sets, right: Sets | None, task: Task) -> tuple[Corpus, Copies]:
    """Empty sets are dropped, since they are similar to nothing."""
    sets, first_right = left, len(left.offsets) - 1
    if right is not None:
        offsets = np.concatenate([left.offsets, right.offsets[1:] + len(left.tokens)])
        sets = Sets(np.concatenate([left.tokens, right.tokens]), offsets)
    task.reserve(16 * len(sets.tokens) + 1200 * len(sets.offsets), "this join", "join fewer sets")
    codes, offsets, prints, frequencies = encode(*sets)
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


def sort_rows(corpus: Corpus, stride: int, task: Task) -> None:
    """Put the rarest tokens first in every `stride`-th row. Only the prefix filter needs that."""
    chosen = np.arange(0, len(corpus.sizes), stride)
    width = len(corpus.tokens) // max(len(corpus.sizes), 1) + 1
    task.map_rows(lambda some: _sort_rows(corpus, chosen[some]), len(chosen), width)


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


@bare_kernel
def _copy_ranked(
    codes: Ints, offsets: Longs, ranks: Ints, firsts: Longs, corpus: Corpus, start: int, stop: int
) -> None:
    for row in range(start, stop):
        source, target = offsets[firsts[row]], corpus.tokens[corpus.offsets[row] :]
        prefetch(offsets, firsts[min(row + 2 * _AHEAD, stop - 1)])
        ahead = offsets[firsts[min(row + _AHEAD, stop - 1)]]
        for line in range(0, min(corpus.sizes[row], 256) + LANES, LANES):
            prefetch(codes, ahead + line)
        for at in range(corpus.sizes[row]):
            target[at] = element(ranks, element(codes, source + at))


@kernel
def _sort_rows(corpus: Corpus, rows: Longs) -> None:
    """A short row by counting, and a long one through a two-level bitset. Neither compares in a
    branch."""
    bits = np.zeros(corpus.universe // 64 + 1, np.int64)
    summary, own = np.zeros(len(bits) // 64 + 1, np.int64), np.empty(_SHORT + LANES, np.int32)
    for row in rows:
        tokens, target = corpus.tokens[corpus.offsets[row] : corpus.offsets[row + 1]], 0
        if len(tokens) <= _SHORT:
            _sort_by_counting(tokens, own)
            continue
        for rank in tokens:
            bits[rank >> 6] |= 1 << (rank & 63)
            summary[rank >> 12] |= 1 << (rank >> 6 & 63)
        for group in range(len(summary)):
            while summary[group]:
                word = 64 * group + lowest_bit(summary[group])
                summary[group] &= summary[group] - 1
                flags, bits[word] = bits[word], 0
                while flags:
                    tokens[target] = 64 * word + lowest_bit(flags)
                    flags &= flags - 1
                    target += 1


@helper
def _sort_by_counting(tokens: Ints, own: Ints) -> None:
    """A token's place is the number of smaller ones."""
    for at in range(len(tokens)):
        own[at] = tokens[at]
    for first in range(0, len(tokens), LANES):
        some, places = load(own, first), splat(np.int32(0))
        for at in range(len(tokens)):
            places = places - (splat(element(own, at)) - some >> 31)
        store(own, _SHORT, places)
        for lane in range(min(LANES, len(tokens) - first)):
            tokens[own[_SHORT + lane]] = own[first + lane]
