"""Scalar-quantised codes, each with a record of what its quantisation lost.

The leading dimensions of a row's residual r are stored as step · (code − 31.5), with six bits a
code. `ERROR` is the length of the difference, so by Cauchy-Schwarz a product with a query q is
off by at most |q| · error.

Manhattan rows are bytes on one grid for the whole segment, and their error is an L1 length.

Codes are stored by block. Each 32-bit word holds coordinates of one row, and the same word of
a block's 16 rows fills one SIMD load.

The inner loops at the end give an integer sum for each row of a block, with a query's bytes. Their
partial sums start from zero, so that the CPU can overlap them.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Doubles, Floats, Ints, Longs, aligned_zeros, round_up
from nearfar_engine.kernels.bytewise import add_products, byte_gaps, finish
from nearfar_engine.kernels.jit import helper
from nearfar_engine.kernels.lanes import LANES, Lanes, element, load, prefetch, splat, store
from nearfar_engine.scoring.costs import scan_cost
from nearfar_engine.scoring.metrics import MANHATTAN
from nearfar_engine.sources.ivf.partition import Partition, Residuals
from nearfar_engine.sources.ivf.pca import STRIDE
from nearfar_engine.sources.ivf.transform import lengths

BIAS, STEP, ERROR, TRAILING = range(4)
"""A row's terms. `TRAILING` is the length of its trailing dimensions."""
LEVELS = 127
ZERO = 128
"""The byte that stands for 0."""
MIDDLE = 31.5
"""The middle of the six-bit codes, which stands for 0."""
LEAST_STEP = 1e-18
"""Keeps steps, and the product of two, clear of float32 underflow."""
TILE = 4
"""The number of queries that share each load in `shared_products`."""

RUN = 24
"""The words whose products go into one partial sum."""

_ONES = 0x01010101
_AHEAD = 1024
"""Words. The hardware does not fetch this far ahead by itself."""


class ScalarCodes(NamedTuple):
    words: Ints
    """[block, word, lane]"""
    terms: Floats
    """[block, term, lane]"""
    trailing: Array
    """[slot, dimension]: the trailing part over its length, in signed bytes. It has no columns
    unless the PCA rotation is complete."""
    cost: float
    """Of bounding one row."""

    @classmethod
    def empty(cls, partition: Partition) -> "ScalarCodes":
        pca, blocks = partition.pca, len(partition.block_radii)
        bits = 8 if partition.transform.metric == MANHATTAN else 6
        words = round_up(pca.leading, 16) * bits // 32
        trailing = round_up(pca.coordinates - pca.leading, STRIDE)
        return cls(
            aligned_zeros((blocks, words, LANES), np.int32),
            aligned_zeros((blocks, 4, LANES), np.float32),
            aligned_zeros((blocks * LANES, trailing), np.int8),
            scan_cost(4 * words),
        )

    def encode(self, partition: Partition, residuals: Residuals, blocks: slice) -> None:
        metric, width = partition.transform.metric, partition.pca.leading
        leading, trailing = np.hsplit(residuals.values, [width])
        if metric == MANHATTAN:
            steps, zero = np.full(len(leading), 1 / LEVELS), float(ZERO)
            on_grid = leading.clip(-1, 1)
        else:
            steps = np.maximum(np.abs(leading).max(axis=1) / (MIDDLE + 0.49), LEAST_STEP)
            on_grid, zero = leading, MIDDLE
        octets = np.full((len(leading), round_up(width, 16)), int(zero), np.uint8)
        octets[:, :width] = on_grid * (1 / steps[:, None]) + (zero + 0.5)
        words = octets.view(np.int32)
        self.words[blocks] = by_block(words if metric == MANHATTAN else pack_six_bits(words))

        lost: Doubles = np.subtract(octets[:, :width], zero, dtype=np.float64)
        lost *= steps[:, None]
        lost -= leading
        terms = [residuals.biases, steps, lengths(metric, lost), residuals.trailing]
        self.terms[blocks] = by_block(np.column_stack(terms))

        slots = slice(blocks.start * LANES, blocks.stop * LANES)
        per_length = LEVELS / residuals.trailing.clip(1e-300)[:, None]
        self.trailing[slots, : trailing.shape[1]] = np.rint(trailing * per_length)


def by_block(by_slot: Array) -> Array:
    """From [slot, column] to [block, column, lane]."""
    return by_slot.reshape(-1, LANES, by_slot.shape[1]).transpose(0, 2, 1)


def pack_six_bits(words: Ints) -> Ints:
    """Every four words of six-bit bytes go into three.

    The high bits of their bytes are set so that three shifts and two exclusive ors give the fourth.
    """
    a, b, c, fourth = (words[:, word::4].copy() for word in range(4))
    for carrier, shift in ((c, 6), (b, 4), (a, 2)):
        wrong = fourth ^ a >> 2 ^ b >> 4 ^ c >> 6
        carrier |= wrong << shift & ~0x3F3F3F3F
    return np.stack([a, b, c], axis=2).reshape(len(words), -1)


@helper
def _four_words(codes: Ints, at: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Unpack three words into four words of 6-bit codes. `pack_six_bits` is the inverse."""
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
