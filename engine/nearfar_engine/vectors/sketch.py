"""Compressed rows, each with a record of what its compression lost.

A row's head, less its cell's centre, is about `step` times a vector of six-bit integers. `error`
is the length of the difference, so by Cauchy-Schwarz a product with a query p is off by at most
|p| * error.

Manhattan rows are bytes on one grid for the whole segment, and their error is an L1 length.

Codes are stored by block. Each 32-bit word holds coordinates of one row, and the same word of
a block's 16 rows fills one SIMD load.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Doubles, Floats, Ints, Longs, aligned_zeros, round_up
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import LANES
from nearfar_engine.task import Task
from nearfar_engine.vectors.basis import split
from nearfar_engine.vectors.cells import Layout
from nearfar_engine.vectors.frame import lengths, place, squares
from nearfar_engine.vectors.metrics import DOT, MANHATTAN

BIAS, STEP, ERROR, TAIL = range(4)
LEVELS = 127
ZERO = 128
"""The code that stands for 0."""
LEAST_STEP = 1e-18
"""Keeps steps, and the product of two, clear of float32 underflow."""


class Sketch(NamedTuple):
    codes: Ints
    """[block, word, lane], with a spare last block so that blocks can be read in pairs."""
    terms: Floats
    """[block, term, lane]. `BIAS` is the part of the score that needs no query; NaN in padding."""


def residuals_of(layout: Layout, vectors: Floats, slots: Longs) -> tuple[Doubles, Doubles, Doubles]:
    """The heads of slots' rows less their cells' centres, their biases and their tails."""
    metric, rows = layout.frame.metric, layout.rows[slots]
    heads, tails = split(layout.basis, place(layout.frame, vectors[rows]))
    biases = np.where(rows < 0, np.nan, 0.0)
    if metric != MANHATTAN:
        cells, of_slot = np.unique(layout.cells_of(slots), return_inverse=True)
        centres = layout.centres[cells, : layout.width] * layout.cells["step"][cells, None]
        centres = centres.astype(np.float64)
        biases += (metric != DOT) * (squares(heads) + tails**2 - squares(centres)[of_slot])
        heads -= centres[of_slot]
    return heads, biases, tails


def encode(layout: Layout, vectors: Floats, task: Task) -> Sketch:
    metric, blocks = layout.frame.metric, len(layout.shells)
    words = round_up(layout.width, 16) * (8 if metric == MANHATTAN else 6) // 32
    codes = aligned_zeros((blocks + 1, words, LANES), np.int32)
    terms = aligned_zeros((blocks, 4, LANES), np.float32)

    def encode_blocks(some: slice) -> None:
        slots = np.arange(some.start * LANES, some.stop * LANES)
        heads, biases, tails = residuals_of(layout, vectors, slots)
        if metric == MANHATTAN:
            steps, levels = np.full(len(slots), 1 / LEVELS), np.rint(heads * LEVELS)
            packed = _pack_bytes(levels, words)
        else:
            steps = np.maximum(np.abs(heads).max(axis=1) / LEVELS, LEAST_STEP)
            levels, packed = (
                heads * (1 / steps[:, None]),
                np.empty((len(slots), 4 * words), np.uint8),
            )
            _round_to_six_bits(levels, packed)
        codes[some] = packed.view(np.int32).reshape(-1, LANES, words).transpose(0, 2, 1)
        levels *= steps[:, None]
        levels -= heads
        columns = np.stack([biases, steps, lengths(metric, levels), tails])
        terms[some] = columns.reshape(4, -1, LANES).transpose(1, 0, 2)

    task.map_rows(encode_blocks, blocks, LANES * vectors.shape[1])
    return Sketch(codes, terms)


def _pack_bytes(levels: Doubles, words: int) -> Array:
    packed = np.full((len(levels), 4 * words), ZERO, np.uint8)
    packed[:, : levels.shape[1]] += levels.astype(np.int8).view(np.uint8)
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
