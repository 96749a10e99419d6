"""Rows with their rarest tokens first, which only the prefix filter needs."""

import numpy as np

from nearfar_engine.arrays import Ints, Longs
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import LANES, element, load, lowest_bit, splat, store
from nearfar_engine.sets.corpus.prepared import ROWS_AHEAD, Corpus, fetch_row
from nearfar_engine.task import Task

_SHORT = 160


def ranked(corpus: Corpus, stride: int, task: Task) -> Corpus:
    """A copy that has tokens only in every `stride`-th row. They are their own ranks, and rise."""
    rows = np.arange(0, len(corpus.sizes), stride)
    starts = np.zeros(len(corpus.sizes), np.int64)
    starts[rows] = np.cumsum(corpus.sizes[rows]) - corpus.sizes[rows]
    tokens = np.empty(corpus.sizes[rows].sum(), np.int32)
    copy = corpus._replace(
        tokens=tokens, starts=starts, ranks=np.arange(corpus.universe, dtype="i4")
    )
    width = len(tokens) // max(len(rows), 1) + 1
    task.map_rows(lambda some: _sort_rows(corpus, rows[some], copy), len(rows), width)
    return copy


@kernel
def _sort_rows(corpus: Corpus, rows: Longs, copy: Corpus) -> None:
    """A short row by counting, and a long one through a two-level bitset. Neither compares in a
    branch."""
    bits = np.zeros(len(corpus.ranks) // 64 + 1, np.int64)
    summary, own = np.zeros(len(bits) // 64 + 1, np.int64), np.empty(_SHORT + LANES, np.int32)
    for turn, row in enumerate(rows):
        fetch_row(corpus, rows[min(turn + ROWS_AHEAD, len(rows) - 1)])
        tokens, target = copy.tokens[copy.starts[row] : copy.starts[row] + copy.sizes[row]], 0
        for at in range(len(tokens)):
            tokens[at] = element(corpus.ranks, element(corpus.tokens, corpus.starts[row] + at))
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
    """A token's position is the number of smaller ones."""
    for at in range(len(tokens)):
        own[at] = tokens[at]
    for first in range(0, len(tokens), LANES):
        some, positions = load(own, first), splat(np.int32(0))
        for at in range(len(tokens)):
            positions = positions - (splat(element(own, at)) - some >> 31)
        store(own, _SHORT, positions)
        for lane in range(min(LANES, len(tokens) - first)):
            tokens[own[_SHORT + lane]] = own[first + lane]
