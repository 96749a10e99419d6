"""The inner loops: integer sums between a query's bytes and blocks of rows.

Each gives one sum a row. A sum that starts from zero need not wait for the one before.
"""

import numpy as np

from nearfar_engine.arrays import Ints, Longs
from nearfar_engine.kernels.bytewise import (
    INSTRUCTION_SET,
    add_products,
    add_quarters,
    byte_gaps,
    look_up,
)
from nearfar_engine.kernels.jit import helper
from nearfar_engine.kernels.lanes import (
    HALF,
    LANES,
    Lanes,
    element,
    load,
    load_half,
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
_AHEAD = 1024
"""Words. The hardware does not fetch this far ahead by itself."""


@helper
def _unpack(codes: Ints, at: int) -> Quad:
    return _with_fourth(load(codes, at), load(codes, at + LANES), load(codes, at + 2 * LANES))


@helper
def _with_fourth(a: Lanes, b: Lanes, c: Lanes) -> Quad:
    """Four words of bytes from three. The fourth lies in the two low bits of the others."""
    return a, b, c, a << 6 & _ONES * 0xC0 | b << 4 & _ONES * 0x30 | c << 2 & _ONES * 0x0C


@helper
def _four(weights: Ints, at: int) -> tuple[int, ...]:
    a, b = element(weights, at), element(weights, at + 1)
    return a, b, element(weights, at + 2), element(weights, at + 3)


@helper
def byte_products(codes: Ints, block: int, weights: Ints) -> Lanes:
    groups = codes.shape[1] // 3
    sums = zero = splat(np.int32(0))
    for group in range(groups):
        at = (block * groups + group) * 3 * LANES
        for line in range(3):
            prefetch(codes, at + _AHEAD + line * LANES)
        words = _unpack(codes, at)
        sums += add_products(zero, words, _four(weights, 4 * group))
    return sums


@helper
def _add_pair(sums: Pair, left: Quad, right: Quad, weights: Ints, group: int) -> Pair:
    four = _four(weights, 4 * group)
    return add_products(sums[0], left, four), add_products(sums[1], right, four)


@helper
def _by_two_blocks(
    codes: Ints, first: int, last: int, weights: Ints, queries: Longs, sums: Ints
) -> None:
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
def _by_half_blocks(
    codes: Ints, first: int, last: int, weights: Ints, queries: Longs, sums: Ints
) -> None:
    size, zero = codes.shape[1] * LANES, load_half(codes, 0) & 0
    one, two = weights[queries[0]], weights[queries[1]]
    three, four = weights[queries[2]], weights[queries[3]]
    for half in range(2 * first, 2 * last):
        a = b = c = d = zero
        for group in range(codes.shape[1] // 3):
            at = (half >> 1) * size + (half & 1) * HALF + group * 3 * LANES
            words = _with_fourth(
                load_half(codes, at), load_half(codes, at + LANES), load_half(codes, at + 2 * LANES)
            )
            a = add_products(a, words, _four(one, 4 * group))
            b = add_products(b, words, _four(two, 4 * group))
            c = add_products(c, words, _four(three, 4 * group))
            d = add_products(d, words, _four(four, 4 * group))
        for member, lanes in enumerate((a, b, c, d)):
            store(sums, member * sums.shape[1] + (half - 2 * first) * HALF, lanes)


shared_products = _by_half_blocks if INSTRUCTION_SET == "avx2" else _by_two_blocks
"""`byte_products` for `TILE` queries at once, on as many rows as the registers hold."""


@helper
def table_sums(codes: Ints, block: int, tables: Ints, coming: int) -> Lanes:
    """Each row's sum of table entries, one for every four bits. An entry is below 64.

    Meanwhile it fetches the block `coming`, which the hardware cannot foresee.
    """
    words, nibbles = codes.shape[1], _ONES * 15

    def entries(word: int) -> Lanes:
        prefetch(codes, (coming * words + word) * LANES)
        both, at = load(codes, (block * words + word) * LANES), 2 * word * LANES
        low = look_up(load(tables, at), both & nibbles)
        return low + look_up(load(tables, at + LANES), both >> 4 & nibbles)

    mixed = odd = splat(np.int32(0))
    for word in range(0, words, 2):
        sums = entries(word) + entries(word + 1)
        mixed, odd = mixed + sums, odd + (sums >> 8 & 0x00FF00FF)
    return add_quarters(mixed - (odd << 8), odd)


@helper
def four_bit_product(codes: Ints, row: int, weights: Ints) -> float:
    """For codes that are stored by row."""
    words, sums = codes.shape[1], splat(np.int32(0))
    for word in range(0, words, LANES):
        both = load(codes, row * words + word)
        own = load(weights, 2 * word), load(weights, 2 * word + LANES)
        sums = add_products(sums, (both & _ONES * 15, both >> 4 & _ONES * 15), own)
    return np.float64(total(to_float(sums)))


@helper
def byte_distances(codes: Ints, block: int, point: Ints) -> Lanes:
    """The L1 distance between each row's bytes and a query's."""
    words, ones = codes.shape[1], np.int32(_ONES)
    sums = zero = splat(np.int32(0))
    for word in range(0, words, 2):
        at = (block * words + word) * LANES
        a = byte_gaps(load(codes, at), element(point, word))
        b = byte_gaps(load(codes, at + LANES), element(point, word + 1))
        sums += add_products(zero, (a, b), (ones, ones))
    return sums
