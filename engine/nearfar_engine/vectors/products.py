"""The inner loops: integer sums between a query's bytes and blocks of rows.

Each gives one sum a row. Separate accumulators hide the latency of the multiply-add instruction.
"""

import numpy as np

from nearfar_engine.arrays import Ints, Longs
from nearfar_engine.kernels.bytewise import add_products, byte_gaps
from nearfar_engine.kernels.jit import helper
from nearfar_engine.kernels.lanes import (
    LANES,
    Lanes,
    element,
    load,
    prefetch,
    splat,
    store,
    to_float,
    total,
)

TILE = 4
"""The number of queries that share each load in `shared_products`."""

Pair = tuple[Lanes, Lanes]
Quad = tuple[Lanes, Lanes, Lanes, Lanes]

_ONES = 0x01010101


@helper
def _unpack(codes: Ints, at: int) -> Quad:
    """Four words of bytes from three. The fourth lies in the two low bits of the others."""
    a, b, c = load(codes, at), load(codes, at + LANES), load(codes, at + 2 * LANES)
    return a, b, c, a << 6 & _ONES * 0xC0 | b << 4 & _ONES * 0x30 | c << 2 & _ONES * 0x0C


@helper
def byte_products(codes: Ints, block: int, weights: Ints) -> Lanes:
    groups = codes.shape[1] // 3
    a = b = c = d = splat(np.int32(0))
    for group in range(groups):
        words = _unpack(codes, (block * groups + group) * 3 * LANES)
        a = add_products(a, words[0], element(weights, 4 * group))
        b = add_products(b, words[1], element(weights, 4 * group + 1))
        c = add_products(c, words[2], element(weights, 4 * group + 2))
        d = add_products(d, words[3], element(weights, 4 * group + 3))
    return (a + b) + (c + d)


@helper
def _add_pair(sums: Pair, left: Quad, right: Quad, weights: Ints, group: int) -> Pair:
    for word in range(4):
        weight = element(weights, 4 * group + word)
        sums = add_products(sums[0], left[word], weight), add_products(sums[1], right[word], weight)
    return sums


@helper
def shared_products(
    codes: Ints, first: int, last: int, weights: Ints, queries: Longs, sums: Ints
) -> None:
    """`byte_products` for `TILE` queries at once, two blocks at a time."""
    size, zero = codes.shape[1] * LANES, splat(np.int32(0))
    one, two = weights[queries[0]], weights[queries[1]]
    three, four = weights[queries[2]], weights[queries[3]]
    for block in range(first, last, 2):
        a = b = c = d = (zero, zero)
        for group in range(codes.shape[1] // 3):
            at = block * size + group * 3 * LANES
            left, right = _unpack(codes, at), _unpack(codes, at + size)
            a = _add_pair(a, left, right, one, group)
            b = _add_pair(b, left, right, two, group)
            c = _add_pair(c, left, right, three, group)
            d = _add_pair(d, left, right, four, group)
        for member, pair in enumerate((a, b, c, d)):
            at = member * sums.shape[1] + (block - first) * LANES
            store(sums, at, pair[0])
            store(sums, at + LANES, pair[1])


@helper
def _add_planes(sums: Quad, codes: Lanes, weights: Ints, word: int) -> Quad:
    """Each pair of bits stays where it is, so plane i sums to 4^i times too much."""
    return (
        add_products(sums[0], codes & (_ONES * 3), element(weights, 4 * word)),
        add_products(sums[1], codes & (_ONES * 3 << 2), element(weights, 4 * word + 1)),
        add_products(sums[2], codes & (_ONES * 3 << 4), element(weights, 4 * word + 2)),
        add_products(sums[3], codes & (_ONES * 3 << 6), element(weights, 4 * word + 3)),
    )


@helper
def two_bit_products(codes: Ints, block: int, weights: Ints, coming: int) -> Lanes:
    """Meanwhile it fetches the block `coming`, which the hardware cannot foresee."""
    words, zero = codes.shape[1], splat(np.int32(0))
    a = b = (zero, zero, zero, zero)
    for word in range(0, words, 2):
        at = (block * words + word) * LANES
        prefetch(codes, (coming * words + word) * LANES)
        prefetch(codes, (coming * words + word + 1) * LANES)
        a = _add_planes(a, load(codes, at), weights, word)
        b = _add_planes(b, load(codes, at + LANES), weights, word + 1)
    low, high = a[0] + b[0] + (a[1] + b[1] >> 2), (a[2] + b[2] >> 4) + (a[3] + b[3] >> 6)
    return low + high


@helper
def four_bit_product(codes: Ints, row: int, weights: Ints) -> float:
    """For codes that are stored by row."""
    words = codes.shape[1]
    low = high = splat(np.int32(0))
    for word in range(0, words, LANES):
        both = load(codes, row * words + word)
        low = add_products(low, both & _ONES * 15, load(weights, 2 * word))
        high = add_products(high, both >> 4 & _ONES * 15, load(weights, 2 * word + LANES))
    return np.float64(total(to_float(low + high)))


@helper
def byte_distances(codes: Ints, block: int, point: Ints) -> Lanes:
    """The L1 distance between each row's bytes and a query's."""
    words = codes.shape[1]
    a = b = splat(np.int32(0))
    for word in range(0, words, 2):
        at = (block * words + word) * LANES
        a = add_products(a, byte_gaps(load(codes, at), element(point, word)), _ONES)
        b = add_products(b, byte_gaps(load(codes, at + LANES), element(point, word + 1)), _ONES)
    return a + b
