"""Parity bitmaps, which never differ in more bits than their sets differ in tokens.

The exact join filters its candidates with them. Verification looks at bitmaps of twice that width,
of which the sketch filter's are the two halves folded together.
"""

from functools import partial

import numpy as np

from nearfar_engine.arrays import Floats, Ints, aligned_empty, round_up
from nearfar_engine.joins.compare.sketch_filter import SketchFilter
from nearfar_engine.kernels.bits import WORD, rank_of, wide
from nearfar_engine.kernels.jit import bare_kernel, kernel
from nearfar_engine.kernels.lanes import element
from nearfar_engine.sets.corpus.prepared import ROWS_AHEAD, Corpus, fetch_row
from nearfar_engine.sets.measures import Rule, least_size, rough_overlap
from nearfar_engine.task import Backlog, Task, row_slices

_BITS_PER_TOKEN = 3
_LEAST_BITS, _MOST_BITS = 128, 2048
_SUFFICE_FROM = 0.45


def filter_words(corpus: Corpus) -> int:
    bits = min(max(_useful_bits(corpus), _LEAST_BITS), _MOST_BITS, corpus.universe + 1)
    return round_up(bits, 2 * WORD) // WORD


def _useful_bits(corpus: Corpus) -> int:
    return int(_BITS_PER_TOKEN * corpus.typical_size)


def is_sharp(corpus: Corpus, rule: Rule) -> bool:
    """Whether the sketch filter alone rules out nearly all pairs that it should."""
    bits = filter_words(corpus) * WORD
    return bits >= corpus.universe or (
        bits >= _useful_bits(corpus) and rule.jaccard >= _SUFFICE_FROM
    )


def draw_bitmaps(corpus: Corpus, task: Task) -> tuple[Ints, Backlog]:
    """They are ready once the backlog is finished."""
    words = filter_words(corpus)
    words *= 1 + (words * WORD < corpus.universe)
    bitmaps = aligned_empty((len(corpus.sizes), words), np.int32)
    fill = partial(_fill, corpus, corpus.ranks % (words * WORD), bitmaps)
    runs = row_slices(len(bitmaps), corpus.row_work)
    return bitmaps, Backlog((partial(fill, rows.start, rows.stop) for rows in runs), task)


def bitmap_filter(corpus: Corpus, rule: Rule, bitmaps: Ints, lowest: Ints) -> SketchFilter:
    """A sketch filter that loses no pair."""
    words = filter_words(corpus)
    if words < bitmaps.shape[1]:
        folded = aligned_empty((len(bitmaps), words), np.int32)
        bitmaps = np.bitwise_xor(bitmaps[:, :words], bitmaps[:, words:], out=folded)
    return SketchFilter(bitmaps, lowest, _limits(corpus.sizes, rule), corpus.sizes)


@kernel
def lowest_partners(sizes: Ints, rule: Rule) -> Ints:
    """For each row, the first that is large enough to be similar to it."""
    lowest = np.empty(len(sizes), np.int32)
    for row in range(len(sizes)):
        if row and sizes[row] == sizes[row - 1]:
            lowest[row] = lowest[row - 1]
        else:
            lowest[row] = rank_of(sizes, 0, row, least_size(rule, wide(sizes[row])))
    return lowest


@bare_kernel
def _fill(corpus: Corpus, positions: Ints, bitmaps: Ints, start: int, stop: int) -> None:
    octets = bitmaps.view(np.uint8)
    bitmaps[start:stop] = 0
    for row in range(start, stop):
        fetch_row(corpus, row + ROWS_AHEAD)
        own = octets[row]
        for at in range(corpus.starts[row], corpus.starts[row] + corpus.sizes[row]):
            bit = element(positions, element(corpus.tokens, at))
            own[np.uint32(bit) >> 3] ^= 1 << (bit & 7)


@kernel
def _limits(sizes: Ints, rule: Rule) -> Floats:
    """a + b − 2 · overlap is convex in b, so its chord is an upper bound."""
    limits, a, base, slope = np.empty((len(sizes), 2), np.float32), 0, 0.0, 0.0
    for row in range(len(sizes)):
        if sizes[row] != a:
            a = wide(sizes[row])
            b = least_size(rule, a)
            smallest = a + b - 2 * rough_overlap(rule, a, b)
            slope = (2 * (a - rough_overlap(rule, a, a)) - smallest) / max(a - b, 1)
            base = smallest - slope * b + 1e-5 * a
        limits[row, 0], limits[row, 1] = base, slope
    return limits
