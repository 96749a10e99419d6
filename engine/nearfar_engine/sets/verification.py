"""The true similarity of candidate pairs of sets."""

import numpy as np

from nearfar_engine.arrays import Doubles, Ints, Longs
from nearfar_engine.kernels.bits import WORD, bits_apart, wide
from nearfar_engine.kernels.jit import bare_kernel
from nearfar_engine.kernels.lanes import element, prefetch
from nearfar_engine.sets.corpus import Corpus
from nearfar_engine.sets.measures import Rule, least_overlap, reaches, similarity

_AHEAD = 4


def verify(corpus: Corpus, rule: Rule, bitmaps: Ints, pairs: Ints, only_at_first: bool) -> Doubles:
    """Each pair's similarity, or 0 if it does not count.

    With `only_at_first`, a pair's third column is a token, and the pair counts only if that is
    the first that the two share. So a pair that meets under several tokens is reported once.
    """
    results, left = np.zeros(len(pairs)), np.empty(len(pairs) + 1, np.int64)
    left = left[: _by_bitmaps(corpus, rule, bitmaps, pairs, only_at_first, results, left)]
    marks = np.zeros(corpus.universe // 64 + 1, np.int64)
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
    are_the_sets = words * WORD >= corpus.universe and not only_at_first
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
    marks: Longs,
) -> None:
    tokens, offsets, marked = corpus.tokens, corpus.offsets, -1
    for turn in range(len(left)):
        for side in range(2):
            prefetch(offsets, pairs[left[min(turn + 2 * _AHEAD, len(left) - 1)], side])
            start = offsets[pairs[left[min(turn + _AHEAD, len(left) - 1)], side]]
            for line in range(0, 64, 16):
                prefetch(tokens, start + line)
        pair = left[turn]
        x, y = pairs[pair, 0], pairs[pair, 1]
        a, b = offsets[x + 1] - offsets[x], offsets[y + 1] - offsets[y]
        # Pairs come in runs with one prober, whose tokens are marked once.
        if x != marked:
            for at in range(offsets[marked], offsets[marked + 1] if marked >= 0 else 0):
                marks[np.uint32(element(tokens, at)) >> 6] = 0
            for at in range(offsets[x], offsets[x + 1]):
                token = np.uint32(element(tokens, at))
                marks[token >> 6] |= 1 << (token & 63)
            marked = x
        spare, overlap = b - least_overlap(rule, a, b), 0
        for at in range(offsets[y], offsets[y + 1]):
            token = element(tokens, at)
            shared = element(marks, token >> 6) >> (token & 63) & 1
            if only_at_first and token < pairs[pair, 2]:
                spare -= shared * b
            overlap += shared
            spare -= 1 - shared
            if spare < 0:
                break
        if spare >= 0:
            results[pair] = similarity(rule, overlap, a, b)
