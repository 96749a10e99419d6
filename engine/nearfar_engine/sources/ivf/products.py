"""The inner loops: integer sums between a query's bytes and blocks of rows.

Each gives one sum a row. Partial sums start from zero, so that the CPU can overlap them.
"""

import numpy as np

from nearfar_engine.arrays import Ints, Longs
from nearfar_engine.kernels.bytewise import add_products, byte_gaps, finish
from nearfar_engine.kernels.jit import helper
from nearfar_engine.kernels.lanes import LANES, Lanes, element, load, prefetch, splat, store
from nearfar_engine.scoring.metrics import MANHATTAN

TILE = 4
"""The number of queries that share each load in `shared_products`."""

RUN = 24
"""The words whose products go into one partial sum."""

_ONES = 0x01010101
_AHEAD = 1024
"""Words. The hardware does not fetch this far ahead by itself."""


@helper
def _four_words(codes: Ints, at: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Unpack three words into four words of 6-bit codes. `codes.pack_six_bits` is the inverse."""
    for line in range(3):
        prefetch(codes, at + _AHEAD + line * LANES)
    a, b, c = load(codes, at), load(codes, at + LANES), load(codes, at + 2 * LANES)
    six = _ONES * 63
    return a & six, b & six, c & six, (a >> 2 ^ b >> 4 ^ c >> 6) & six


@helper
def byte_products(codes: Ints, block: int, weights: Ints) -> Lanes:
    groups = codes.shape[1] // 3
    sums = zero = splat(np.int32(0))
    for first in range(0, groups, RUN // 4):
        partial = zero
        for group in range(first, min(first + RUN // 4, groups)):
            words = _four_words(codes, (block * groups + group) * 3 * LANES)
            for word in range(4):
                partial = add_products(partial, words[word], element(weights, 4 * group + word))
        sums += finish(partial)
    return sums


@helper
def unpack(codes: Ints, first: int, octets: Ints) -> None:
    """Give each coordinate of the blocks from `first` on a byte, for many queries to share."""
    groups = codes.shape[1] // 3
    for group in range(len(octets) * groups):
        words = _four_words(codes, (first * groups + group) * 3 * LANES)
        for word in range(4):
            store(octets, (4 * group + word) * LANES, words[word])


@helper
def shared_products(octets: Ints, weights: Ints, queries: Longs, sums: Ints) -> None:
    """`byte_products` of unpacked blocks, for `TILE` queries at once."""
    words, zero, stride = octets.shape[1], splat(np.int32(0)), sums.shape[1]
    one, two = weights[queries[0]], weights[queries[1]]
    three, four = weights[queries[2]], weights[queries[3]]
    for block in range(len(octets)):
        for first in range(0, words, RUN):
            a = b = c = d = zero
            for word in range(first, min(first + RUN, words)):
                lanes = load(octets, (block * words + word) * LANES)
                a = add_products(a, lanes, element(one, word))
                b = add_products(b, lanes, element(two, word))
                c = add_products(c, lanes, element(three, word))
                d = add_products(d, lanes, element(four, word))
            for member, partial in enumerate((a, b, c, d)):
                at = member * stride + block * LANES
                store(sums, at, finish(partial) + load(sums, at) if first else finish(partial))


@helper
def byte_distances(codes: Ints, block: int, point: Ints) -> Lanes:
    """The L1 distance between each row's bytes and a query's."""
    words, ones = codes.shape[1], np.int32(_ONES)
    sums = zero = splat(np.int32(0))
    for word in range(0, words, 2):
        at = (block * words + word) * LANES
        a = byte_gaps(load(codes, at), element(point, word))
        b = byte_gaps(load(codes, at + LANES), element(point, word + 1))
        sums += finish(add_products(add_products(zero, a, ones), b, ones))
    return sums


@helper
def block_sums(metric: int, codes: Ints, block: int, weights: Ints) -> Lanes:
    if metric == MANHATTAN:
        return byte_distances(codes, block, weights)
    return byte_products(codes, block, weights)
