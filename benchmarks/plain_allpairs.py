"""The join's exact peer: AllPairs with prefix and length filters and nothing more, in Numba."""

import numba
import numpy as np

from nearfar_engine import Sets


def plain_allpairs(sets: Sets, above: int, below: int) -> int:
    """The number of pairs with a Jaccard similarity of at least above/below."""
    sizes, frequencies = np.diff(sets.offsets), np.bincount(sets.tokens)
    ranks = np.argsort(np.argsort(frequencies, kind="stable"))
    places = np.argsort(np.argsort(sizes, kind="stable"))
    tokens = np.sort(np.repeat(places, sizes) << 32 | ranks[sets.tokens]).astype(np.int32)
    offsets = np.concatenate([[0], np.cumsum(np.sort(sizes))])
    return _join(
        tokens, offsets, np.cumsum(np.sort(frequencies)) - np.sort(frequencies), above, below
    )


@numba.njit
def _join(tokens, offsets, starts, above, below):
    lists, ends = np.empty(len(tokens), np.int32), starts.copy()
    sizes, pairs = np.diff(offsets), 0
    shared, candidates = np.zeros(len(sizes), np.int32), np.empty(len(sizes), np.int32)
    for x in range(len(sizes)):
        a, count = sizes[x], 0
        least = -(-a * above // below)
        probing, indexed = a - least + 1, a - -(-2 * a * above // (above + below)) + 1
        for token in tokens[offsets[x] : offsets[x] + probing]:
            while starts[token] < ends[token] and sizes[lists[starts[token]]] < least:
                starts[token] += 1
            for y in lists[starts[token] : ends[token]]:
                candidates[count] = y
                count += shared[y] == 0
                shared[y] += 1
        for y in candidates[:count]:
            b, overlap = sizes[y], shared[y]
            needed = -(-(a + b) * above // (above + below))
            # What the prefixes share is counted, so the merge starts where the lower one ends.
            i, j = offsets[x] + probing, offsets[y] + b - -(-2 * b * above // (above + below)) + 1
            i, j = (
                (i, offsets[y] + overlap)
                if tokens[i - 1] < tokens[j - 1]
                else (offsets[x] + overlap, j)
            )
            while 0 < needed - overlap <= min(offsets[x + 1] - i, offsets[y + 1] - j):
                left, right = tokens[i], tokens[j]
                overlap, i, j = overlap + (left == right), i + (left <= right), j + (right <= left)
            pairs += overlap >= needed
            shared[y] = 0
        for token in tokens[offsets[x] : offsets[x] + indexed]:
            lists[ends[token]] = x
            ends[token] += 1
    return pairs
