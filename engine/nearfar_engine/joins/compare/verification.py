"""The true similarity of candidate pairs of sets."""

import numpy as np

from nearfar_engine.arrays import Array, Doubles, Ints, Longs
from nearfar_engine.kernels.bits import WORD, bits_apart, wide
from nearfar_engine.kernels.jit import bare_kernel, helper
from nearfar_engine.kernels.lanes import element, prefetch
from nearfar_engine.sets.corpus.prepared import Corpus
from nearfar_engine.sets.measures import Rule, least_overlap, reaches, similarity

_AHEAD, _LAST_MARK = 4, 0xFFFF
_RUN = 96
"""Tokens are counted so many at a time, between tests of whether the pair can still count."""


def verify(corpus: Corpus, rule: Rule, bitmaps: Ints, only_at_first: bool, pairs: Ints) -> Doubles:
    """Each pair's similarity, or 0 if it does not count.

    With `only_at_first`, a pair's third column is a token, and the pair counts only if that is
    the first that the two share. So a pair that meets under several tokens is reported once.
    """
    results, left = np.zeros(len(pairs)), np.empty(len(pairs) + 1, np.int64)
    left = left[: _by_bitmaps(corpus, rule, bitmaps, pairs, only_at_first, results, left)]
    marks = np.zeros(corpus.universe, np.uint16)
    _by_tokens(corpus, rule, pairs, only_at_first, results, left, marks)
    return results


@bare_kernel
def _by_bitmaps(
    corpus: Corpus,
    rule: Rule,
    bitmaps: Ints,
    pairs: Ints,
    only_at_first: bool,
    results: Doubles,
    left: Longs,
) -> int:
    """Lists the pairs that are `left` in doubt, and gives their number."""
    words, count = bitmaps.shape[1], 0
    are_the_sets = words * WORD >= len(corpus.ranks) and not only_at_first
    for pair in range(len(pairs)):
        ahead = min(pair + 4 * _AHEAD, len(pairs) - 1)
        for side in range(2):
            prefetch(bitmaps, pairs[ahead, side] * words)
            prefetch(bitmaps, pairs[ahead, side] * words + words - 1)
        x, y = np.uint32(pairs[pair, 0]), np.uint32(pairs[pair, 1])
        a, b = wide(corpus.sizes[x]), wide(corpus.sizes[y])
        most = (a + b - bits_apart(bitmaps[x], bitmaps[y])) >> 1
        if are_the_sets:
            results[pair] = similarity(rule, most, a, b)
        else:
            left[count] = pair
            count += reaches(rule, most, a, b)
    return count


@bare_kernel
def _by_tokens(
    corpus: Corpus,
    rule: Rule,
    pairs: Ints,
    only_at_first: bool,
    results: Doubles,
    left: Longs,
    marks: Array,
) -> None:
    tokens, marked, mark, last = corpus.tokens, -1, np.uint16(0), len(left) - 1
    for turn in range(len(left)):
        for side in range(2):
            prefetch(corpus.starts, pairs[left[min(turn + 2 * _AHEAD, last)], side])
            start = element(corpus.starts, pairs[left[min(turn + _AHEAD, last)], side])
            for line in range(0, 80, 16):
                prefetch(tokens, start + line)
        pair = left[turn]
        one, other = _span(corpus, pairs[pair, 0]), _span(corpus, pairs[pair, 1])
        # Pairs come in runs with one prober, whose tokens are marked once.
        if one.start != marked:
            if mark == _LAST_MARK:
                marks[:], mark = 0, np.uint16(0)
            marked, mark = one.start, np.uint16(mark + 1)
            for at in one:
                marks[np.uint32(element(tokens, at))] = mark
        if only_at_first:
            # Two sides make two buckets of each token.
            at, token = other.start, pairs[pair, 2] % len(marks)
            while element(marks, element(tokens, at)) != mark:
                at += 1
            if element(tokens, at) != token:
                continue
        overlap, needed = 0, least_overlap(rule, len(one), len(other)) if len(other) > _RUN else 0
        for start in range(other.start, other.stop, _RUN):
            if overlap + other.stop - start < needed:
                break
            for at in range(start, min(start + _RUN, other.stop)):
                overlap += element(marks, element(tokens, at)) == mark
        results[pair] = similarity(rule, overlap, len(one), len(other))


@helper
def _span(corpus: Corpus, row: int) -> range:
    start = element(corpus.starts, row)
    return range(start, start + element(corpus.sizes, row))
