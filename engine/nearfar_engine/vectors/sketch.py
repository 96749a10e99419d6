"""Compressed rows, each with a record of what its compression lost.

A row's head, less its cell's centre, is about `step` times a vector of small integers: six
bits in a *fine* sketch, two bits in a *coarse* one. `error` is the length of the difference, so by
Cauchy-Schwarz a product with a query p is off by at most |p| * error.

Manhattan rows are bytes on one grid for the whole segment, and their error is an L1 length.

Codes are stored by block. Each 32-bit word holds coordinates of one row, and the same word of
a block's 16 rows fills one SIMD load.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Doubles, Floats, Ints, aligned_zeros, round_up
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import LANES
from nearfar_engine.task import Task
from nearfar_engine.vectors.basis import split
from nearfar_engine.vectors.cells import Layout
from nearfar_engine.vectors.frame import lengths, place, squares
from nearfar_engine.vectors.metrics import DOT, MANHATTAN

BIAS, STEP, ERROR, TAIL = range(4)
LEVELS = 127
ZERO, COARSE_ZERO = 128, 1.5
"""The code that stands for 0."""
LEAST_STEP = 1e-18
"""Keeps steps, and the product of two, clear of float32 underflow."""


class Sketch(NamedTuple):
    coarse: bool
    codes: Ints
    """[block, word, lane], with a spare last block so that blocks can be read in pairs."""
    terms: Floats
    """[block, term, lane]. `BIAS` is the part of the score that needs no query; NaN in padding."""


def encode(layout: Layout, vectors: Floats, coarse: bool, task: Task) -> Sketch:
    metric, width, blocks = layout.frame.metric, layout.width, len(layout.shells)
    bits = 8 if metric == MANHATTAN else 2 if coarse else 6
    words = round_up(width, 32 if coarse else 16) * bits // 32
    codes = aligned_zeros((blocks + 1, words, LANES), np.int32)
    terms = aligned_zeros((blocks, 4, LANES), np.float32)
    cell_of = np.repeat(np.arange(len(layout.cells)), layout.cells["last"] - layout.cells["first"])

    def encode_blocks(some: slice) -> None:
        rows = layout.rows[some.start * LANES : some.stop * LANES]
        heads, tails = split(layout.basis, place(layout.frame, vectors[rows]))
        if metric == MANHATTAN:
            bias, steps = np.zeros(len(rows)), np.full(len(rows), 1 / LEVELS)
            levels = np.rint(heads * LEVELS)
        else:
            centres = (
                layout.centres[cell_of[some], :width] * layout.cells["step"][cell_of[some], None]
            )
            centres = np.repeat(centres.astype(np.float64), LANES, axis=0)
            bias = (metric != DOT) * (squares(heads) + tails**2 - squares(centres))
            heads -= centres
            steps, levels = _two_bits(heads) if coarse else _byte_levels(heads)
        packed = {2: _pack_two_bits, 6: _pack_six_bits, 8: _pack_bytes}[bits](levels, words)
        codes[some] = packed.view(np.int32).reshape(-1, LANES, words).transpose(0, 2, 1)
        levels *= steps[:, None]
        levels -= heads
        columns = np.stack(
            [np.where(rows < 0, np.nan, bias), steps, lengths(metric, levels), tails]
        )
        terms[some] = columns.reshape(4, -1, LANES).transpose(1, 0, 2)

    task.map_rows(encode_blocks, blocks, LANES * vectors.shape[1])
    return Sketch(coarse, codes, terms)


def _byte_levels(residuals: Doubles) -> tuple[Doubles, Doubles]:
    steps = np.maximum(np.abs(residuals).max(axis=1) / LEVELS, LEAST_STEP)
    return steps, residuals * (1 / steps[:, None])


def _two_bits(residuals: Doubles) -> tuple[Doubles, Doubles]:
    """Four levels a standard deviation apart, which is best for normal coordinates.

    The step leaves an error at right angles to the residual, so that estimates are unbiased.
    """
    energy = squares(residuals)
    deviations = np.maximum(np.sqrt(energy / residuals.shape[1]), LEAST_STEP)
    levels = np.floor(residuals * (1 / deviations[:, None])).clip(-2, 1) + 0.5
    return energy / np.maximum(np.einsum("ij,ij->i", levels, residuals), LEAST_STEP), levels


def _pack_bytes(levels: Doubles, words: int) -> Array:
    packed = np.full((len(levels), 4 * words), ZERO, np.uint8)
    packed[:, : levels.shape[1]] += levels.astype(np.int8).view(np.uint8)
    return packed


def _pack_six_bits(levels: Doubles, words: int) -> Array:
    packed = np.empty((len(levels), 4 * words), np.uint8)
    _round_to_six_bits(levels, packed)
    return packed


@kernel
def _round_to_six_bits(levels: Doubles, packed: Array) -> None:
    """Sixteen coordinates go into twelve bytes, and `levels` become the values stored.

    Each of the last four is cut into three pairs of bits. These are the low bits of the other
    twelve, which take the nearest byte that ends so. A search then uses those bytes as they are.
    """
    width = levels.shape[1]
    for row in range(len(levels)):
        values, codes = levels[row], packed[row]
        for group in range(len(codes) // 12):
            for lane in range(4):
                rider = _round(values, 16 * group + 12 + lane, width, 0)
                for word in range(3):
                    at, low_bits = 4 * word + lane, rider >> (6 - 2 * word) & 3
                    codes[12 * group + at] = _round(values, 16 * group + at, width, low_bits)


@helper
def _round(values: Doubles, column: int, width: int, low_bits: int) -> int:
    if column >= width:
        return ZERO + low_bits
    code = 4 * min(max(int((values[column] + ZERO - low_bits) / 4 + 0.5), 0), 63) + low_bits
    values[column] = code - ZERO
    return code


def _pack_two_bits(levels: Doubles, words: int) -> Array:
    """Pair i of byte j in a word is coordinate 4i + j, so one mask picks four adjacent ones."""
    codes = np.zeros((len(levels), 16 * words), np.uint8)
    codes[:, : levels.shape[1]] = levels + COARSE_ZERO
    planes = codes.view(np.uint32).reshape(-1, words, 4)
    packed: Array = planes[..., 0] | planes[..., 1] << 2 | planes[..., 2] << 4 | planes[..., 3] << 6
    return packed
