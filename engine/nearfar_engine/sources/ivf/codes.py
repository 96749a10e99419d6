"""Scalar-quantised codes, each with a record of what its quantisation lost.

The leading dimensions of a row's residual r are stored as step · (code − 31.5), with six bits a
code. `ERROR` is the length of the difference, so by Cauchy-Schwarz a product with a query q is
off by at most |q| · error.

Manhattan rows are bytes on one grid for the whole segment, and their error is an L1 length.

Codes are stored by block. Each 32-bit word holds coordinates of one row, and the same word of
a block's 16 rows fills one SIMD load.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Doubles, Floats, Ints, aligned_zeros, round_up
from nearfar_engine.kernels.lanes import LANES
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
