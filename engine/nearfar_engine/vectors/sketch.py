"""Compressed rows, each with a record of what its compression lost.

A row's head, less its cell's centre, is about `step` times a vector of small integers: bytes
in a *fine* sketch, signs in a *coarse* one. `error` is the length of the difference, so by
Cauchy-Schwarz a product with a query p is off by at most |p| * error. The sign estimator is
that of Gao and Long's RaBitQ.

Manhattan rows lie on one grid for the whole segment instead, and their error is an L1 length.

Codes are stored by block. Each 32-bit word holds 4 bytes or 32 signs of one row, and the same
word of a block's 16 rows fills one SIMD load.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Doubles, Floats, Ints, aligned_zeros, round_up
from nearfar_engine.kernels.lanes import LANES
from nearfar_engine.task import Task
from nearfar_engine.vectors.basis import split
from nearfar_engine.vectors.cells import Layout
from nearfar_engine.vectors.frame import lengths, place, squares
from nearfar_engine.vectors.metrics import DOT, MANHATTAN

BIAS, STEP, ERROR, TAIL = range(4)
LEVELS = 127
ZERO = 128
"""The byte that stands for 0."""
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
    words = round_up(width, 32) // 32 if coarse else round_up(width, 16) // 4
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
            centres = np.repeat(layout.centres[cell_of[some], :width].astype(np.float64), LANES, 0)
            bias = (metric != DOT) * (squares(heads) + tails**2 - squares(centres))
            heads -= centres
            steps, levels = _signs(heads) if coarse else _bytes(heads)
        packed = _pack_signs(levels, words) if coarse else _pack_bytes(levels, words)
        codes[some] = packed.view(np.int32).reshape(-1, LANES, words).transpose(0, 2, 1)
        levels *= steps[:, None]
        levels -= heads
        columns = np.stack(
            [np.where(rows < 0, np.nan, bias), steps, lengths(metric, levels), tails]
        )
        terms[some] = columns.reshape(4, -1, LANES).transpose(1, 0, 2)

    task.map_rows(encode_blocks, blocks, LANES * vectors.shape[1])
    return Sketch(coarse, codes, terms)


def _bytes(residuals: Doubles) -> tuple[Doubles, Doubles]:
    steps = np.maximum(np.abs(residuals).max(axis=1) / LEVELS, LEAST_STEP)
    return steps, np.rint(residuals * (1 / steps[:, None]))


def _signs(residuals: Doubles) -> tuple[Doubles, Doubles]:
    """This step leaves an error at right angles to the residual, so estimates are unbiased."""
    steps = squares(residuals) / np.maximum(np.abs(residuals).sum(axis=1), LEAST_STEP)
    return steps, np.copysign(1.0, residuals)


def _pack_bytes(levels: Doubles, words: int) -> Array:
    packed = np.full((len(levels), 4 * words), ZERO, np.uint8)
    packed[:, : levels.shape[1]] += levels.astype(np.int8).view(np.uint8)
    return packed


def _pack_signs(levels: Doubles, words: int) -> Array:
    """Bit b of byte j in a word is coordinate 4b + j: one mask picks four adjacent ones."""
    positive = np.zeros((len(levels), 32 * words), np.bool_)
    positive[:, : levels.shape[1]] = levels > 0
    by_byte = positive.reshape(-1, words, 8, 4).transpose(0, 1, 3, 2).reshape(len(levels), -1)
    return np.packbits(by_byte, axis=1, bitorder="little")
