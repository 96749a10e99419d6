"""The inner loops: integer sums between a query's bytes and a run of blocks.

Each writes one sum a row into a row of `sums`, starting with block `first`. The separate
accumulators hide the latency of the multiply-add instruction.
"""

import numpy as np

from nearfar_engine.arrays import Ints, Longs
from nearfar_engine.kernels.bytewise import add_products, byte_gaps
from nearfar_engine.kernels.jit import helper
from nearfar_engine.kernels.lanes import LANES, Lanes, element, load, prefetch, splat, store

TILE = 4
"""The number of queries that share each load in `shared_byte_products`."""

_ONES = 0x01010101
_AHEAD = 64 * LANES


@helper
def byte_products(codes: Ints, first: int, last: int, weights: Ints, sums: Ints) -> None:
    words = codes.shape[1]
    for block in range(first, last):
        a = b = c = d = splat(np.int32(0))
        for word in range(0, words, 4):
            at = (block * words + word) * LANES
            for line in range(4):
                prefetch(codes, at + _AHEAD + line * LANES)
            a = add_products(a, load(codes, at), element(weights, word))
            b = add_products(b, load(codes, at + LANES), element(weights, word + 1))
            c = add_products(c, load(codes, at + 2 * LANES), element(weights, word + 2))
            d = add_products(d, load(codes, at + 3 * LANES), element(weights, word + 3))
        store(sums, (block - first) * LANES, (a + b) + (c + d))


@helper
def _add_pair(
    sums: tuple[Lanes, Lanes], left: Lanes, right: Lanes, word: int
) -> tuple[Lanes, Lanes]:
    return add_products(sums[0], left, word), add_products(sums[1], right, word)


@helper
def shared_byte_products(
    codes: Ints, first: int, last: int, weights: Ints, queries: Longs, sums: Ints
) -> None:
    """`byte_products` for `TILE` queries at once, two blocks at a time."""
    words, zero = codes.shape[1], splat(np.int32(0))
    one, two = weights[queries[0]], weights[queries[1]]
    three, four = weights[queries[2]], weights[queries[3]]
    for block in range(first, last, 2):
        a = b = c = d = (zero, zero)
        for word in range(words):
            at = (block * words + word) * LANES
            left, right = load(codes, at), load(codes, at + words * LANES)
            a = _add_pair(a, left, right, element(one, word))
            b = _add_pair(b, left, right, element(two, word))
            c = _add_pair(c, left, right, element(three, word))
            d = _add_pair(d, left, right, element(four, word))
        for member, pair in enumerate((a, b, c, d)):
            at = member * sums.shape[1] + (block - first) * LANES
            store(sums, at, pair[0])
            store(sums, at + LANES, pair[1])


@helper
def _add_plane(sums: Lanes, signs: Lanes, plane: int, weights: Ints, word: int) -> Lanes:
    """The bit stays where it is, so these sums are 2^plane times too large."""
    return add_products(sums, signs & (_ONES << plane), element(weights, 8 * word + plane))


@helper
def sign_products(codes: Ints, first: int, last: int, weights: Ints, sums: Ints) -> None:
    """The sum of the weights at each row's positive coordinates."""
    words = codes.shape[1]
    for block in range(first, last):
        a = b = c = d = e = f = g = h = splat(np.int32(0))
        for word in range(words):
            at = (block * words + word) * LANES
            prefetch(codes, at + _AHEAD // 2)
            signs = load(codes, at)
            a, b = _add_plane(a, signs, 0, weights, word), _add_plane(b, signs, 1, weights, word)
            c, d = _add_plane(c, signs, 2, weights, word), _add_plane(d, signs, 3, weights, word)
            e, f = _add_plane(e, signs, 4, weights, word), _add_plane(f, signs, 5, weights, word)
            g, h = _add_plane(g, signs, 6, weights, word), _add_plane(h, signs, 7, weights, word)
        low, high = a + (b >> 1) + (c >> 2) + (d >> 3), (e >> 4) + (f >> 5) + (g >> 6) + (h >> 7)
        store(sums, (block - first) * LANES, low + high)


@helper
def byte_distances(codes: Ints, first: int, last: int, point: Ints, sums: Ints) -> None:
    """The L1 distance between each row's bytes and a query's."""
    words = codes.shape[1]
    for block in range(first, last):
        a = b = splat(np.int32(0))
        for word in range(0, words, 2):
            at = (block * words + word) * LANES
            for line in range(2):
                prefetch(codes, at + _AHEAD + line * LANES)
            a = add_products(a, byte_gaps(load(codes, at), element(point, word)), _ONES)
            b = add_products(b, byte_gaps(load(codes, at + LANES), element(point, word + 1)), _ONES)
        store(sums, (block - first) * LANES, a + b)
