"""The true similarity of candidate pairs of sets."""

import numpy as np

from nearfar_engine.arrays import Doubles, Ints
from nearfar_engine.kernels.bits import WORD, bits_apart, wide
from nearfar_engine.kernels.jit import kernel
from nearfar_engine.kernels.lanes import element, prefetch
from nearfar_engine.sets.corpus import Corpus
from nearfar_engine.sets.measures import Rule, least_overlap, similarity

_AHEAD = 4


@kernel
def verify(corpus: Corpus, rule: Rule, bitmaps: Ints, pairs: Ints, only_at_first: bool) -> Doubles:
    """Each pair's similarity, or 0 if it does not count.

    With `only_at_first`, a pair's third column is a token, and the pair counts only if that is
    the first that the two share. So a pair that meets under several tokens is reported once.
    """
    tokens, offsets = corpus.tokens, corpus.offsets
    results, marks = np.zeros(len(pairs)), np.zeros(corpus.universe // 64 + 1, np.int64)
    marked, words = -1, bitmaps.shape[1]
    for pair in range(len(pairs)):
        x, y = pairs[pair, 0], pairs[pair, 1]
        ahead = pairs[min(pair + _AHEAD, len(pairs) - 1), 1]
        prefetch(bitmaps, ahead * words)
        prefetch(tokens, offsets[ahead])
        a, b = wide(corpus.sizes[x]), wide(corpus.sizes[y])
        needed, most = least_overlap(rule, a, b), (a + b - bits_apart(bitmaps[x], bitmaps[y])) // 2
        if most < needed:
            continue
        if words * WORD >= corpus.universe and not only_at_first:
            results[pair] = similarity(rule, most, a, b)  # The bitmaps are the sets themselves.
            continue
        # Pairs come in runs with one prober, whose tokens are marked once.
        if x != marked:
            for at in range(offsets[marked], offsets[marked + 1] if marked >= 0 else 0):
                marks[tokens[at] >> 6] = 0
            for at in range(offsets[x], offsets[x + 1]):
                marks[tokens[at] >> 6] |= 1 << (tokens[at] & 63)
            marked = x
        spare, overlap = b - needed, 0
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
    return results
