"""The exact join: prefix, length and position filters, and then a parity bitmap for each set.

Bayardo, Ma and Srikant's AllPairs, as chapter 6 of Sivertsen, "Similarity Problems in High
Dimensions", uses it. Two sets with overlap o share a token among the first |x| − o + 1 of each,
so each token is a node that holds the sets with it in their prefix. Bitmaps never differ in
more bits than their sets differ in tokens.
"""

import numpy as np

from nearfar_engine.arrays import Ints, Longs, Mask, aligned_zeros, round_up
from nearfar_engine.kernels.bits import WORD, rank_of, wide
from nearfar_engine.kernels.jit import bare_kernel, kernel
from nearfar_engine.kernels.lanes import element
from nearfar_engine.sets.corpus import Corpus, sort_rows
from nearfar_engine.sets.measures import Rule, least_overlap, least_size, reaches, rough_overlap
from nearfar_engine.sets.nodes import Nodes, Screen, across, cost_of, within
from nearfar_engine.task import Task

_BITS_A_TOKEN = 3
_LEAST_BITS, _MOST_BITS = 128, 2048
_BITMAPS_SUFFICE = 0.45
_SORT_COST = 6
_PLANNING_ROWS, _PLANNING_TOKENS = 8000, 400_000


def bitmap_screen(corpus: Corpus, rule: Rule, task: Task) -> Screen:
    """A screen that loses no pair."""
    bits = min(max(_useful_bits(corpus), _LEAST_BITS), _MOST_BITS, corpus.universe + 1)
    count, words = len(corpus.sizes), round_up(bits, 2 * WORD) // WORD
    codes, limits = aligned_zeros((count, words), np.int32), np.empty((count, 2), np.float32)
    screen = Screen(codes, _lowest_partners(corpus, rule), limits, corpus.sizes)
    positions = np.arange(corpus.universe, dtype=np.int32) % (words * WORD)

    def fill(rows: slice) -> None:
        _fill_bitmaps(corpus, rule, positions, screen, rows.start, rows.stop)

    task.map_rows(fill, count, len(corpus.tokens) // max(count, 1) + 1)
    return screen


def _useful_bits(corpus: Corpus) -> int:
    return int(_BITS_A_TOKEN * corpus.typical_size)


def _is_sharp(corpus: Corpus, rule: Rule, screen: Screen) -> bool:
    """Whether the bitmaps alone rule out nearly all pairs that they should."""
    bits = screen.codes.shape[1] * WORD
    is_wide = bits >= _useful_bits(corpus) and rule.jaccard >= _BITMAPS_SUFFICE
    return is_wide or bits >= corpus.universe


def exact_nodes(corpus: Corpus, rule: Rule, by_token: bool, task: Task, stride: int = 1) -> Nodes:
    """A node for each token, or one for all; of every `stride`-th row."""
    if by_token:
        sort_rows(corpus, stride, task)
        return Nodes(*_prefix_nodes(corpus, rule, stride))
    rows = np.arange(0, len(corpus.sizes), stride, dtype=np.int32)
    return within(rows, np.array([0]), np.array([len(rows)]))


def plan(corpus: Corpus, rule: Rule, screen: Screen, on_right: Mask | None) -> tuple[float, bool]:
    """The cost, and whether to go by token: yes, unless comparing all bitmaps is cheaper."""
    count = len(corpus.sizes)
    stride = (
        max(count // _PLANNING_ROWS, min(len(corpus.tokens) // _PLANNING_TOKENS, count // 1000)) + 1
    )

    def cost(by_token: bool) -> float:
        nodes = across(exact_nodes(corpus, rule, by_token, Task(), stride), on_right)
        return cost_of(nodes, screen, stride) + by_token * _SORT_COST * len(corpus.tokens)

    ways = (True, False) if _is_sharp(corpus, rule, screen) else (True,)
    return min((cost(by_token), by_token) for by_token in ways)


@kernel
def _lowest_partners(corpus: Corpus, rule: Rule) -> Ints:
    """For each row, the first that is large enough to be similar to it."""
    sizes, lowest = corpus.sizes, np.empty(len(corpus.sizes), np.int32)
    for row in range(len(sizes)):
        if row and sizes[row] == sizes[row - 1]:
            lowest[row] = lowest[row - 1]
        else:
            lowest[row] = rank_of(sizes, 0, row, least_size(rule, wide(sizes[row])))
    return lowest


@bare_kernel
def _fill_bitmaps(
    corpus: Corpus, rule: Rule, positions: Ints, screen: Screen, start: int, stop: int
) -> None:
    """Also the limits: a + b − 2 · overlap is convex in b, so its chord is an upper bound."""
    codes, limits = screen.codes.view(np.uint8), screen.limits
    for row in range(start, stop):
        code = codes[row]
        for at in range(corpus.offsets[row], corpus.offsets[row + 1]):
            bit = element(positions, element(corpus.tokens, at))
            code[np.uint32(bit) >> 3] ^= 1 << (bit & 7)
        a = wide(corpus.sizes[row])
        b = least_size(rule, a)
        smallest, largest = (
            a + b - 2 * rough_overlap(rule, a, b),
            2 * (a - rough_overlap(rule, a, a)),
        )
        slope = (largest - smallest) / max(a - b, 1)
        limits[row, 0], limits[row, 1] = smallest - slope * b + 1e-5 * a, slope


@kernel
def _prefix_nodes(corpus: Corpus, rule: Rule, stride: int) -> tuple[Ints, Ints, Longs]:
    """A target is never larger than its prober, so its own prefix is the shorter."""
    tokens, offsets, sizes = corpus.tokens, corpus.offsets, corpus.sizes
    counts = np.zeros((corpus.universe, 2), np.int64)
    spans, members = np.empty((corpus.universe, 4), np.int64), np.empty(0, np.int32)
    ends, cuts = members, np.empty(sizes[-1] if len(sizes) else 0, np.int32)
    for filling in (False, True):
        size = probing = indexed = 0
        for row in range(0, len(sizes), stride):
            if sizes[row] != size:
                size = wide(sizes[row])
                probing = size - least_size(rule, size) + 1
                indexed = size - least_overlap(rule, size, size) + 1
                # If the first shared token is at `position`, only so many are left to share.
                largest = size
                for position in range(probing if filling else 0):
                    while not reaches(rule, min(size - position, largest), size, largest):
                        largest -= 1
                    cuts[position] = rank_of(sizes, 0, len(sizes), largest + 1)
            for position in range(probing):
                token = tokens[offsets[row] + position]
                if not filling:
                    counts[token, 0] += 1
                    counts[token, 1] += position < indexed
                    continue
                members[spans[token, 1]], ends[spans[token, 1]] = row, min(row, cuts[position])
                spans[token, 1] += 1
                if position < indexed:
                    members[spans[token, 3]] = ends[spans[token, 3]] = row
                    spans[token, 3] += 1
        if not filling:
            total = 0
            for token in range(corpus.universe):
                spans[token, 0] = spans[token, 1] = total
                spans[token, 2] = spans[token, 3] = total + counts[token, 0]
                total += counts[token, 0] + counts[token, 1]
            members, ends = np.empty(total, np.int32), np.empty(total, np.int32)
    return members, ends, spans
