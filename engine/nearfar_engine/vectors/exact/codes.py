"""Compressed rows, each with a record of what its compression lost.

A row's head, less its cell's centre, is about `step` times a vector of six-bit levels. `error`
is the length of the difference, so by Cauchy-Schwarz a product with a query p is off by at most
|p| * error.

After a `Turn`, only the leading coordinates are coded so, and the rest count as a tail.

Manhattan rows are bytes on one grid for the whole segment, and their error is an L1 length.

Codes are stored by block. Each 32-bit word holds coordinates of one row, and the same word of
a block's 16 rows fills one SIMD load.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Doubles, Floats, Ints, Longs, aligned_zeros, round_up
from nearfar_engine.kernels.lanes import LANES
from nearfar_engine.task import Task
from nearfar_engine.vectors.core.costs import scan_cost
from nearfar_engine.vectors.core.metrics import DOT, MANHATTAN
from nearfar_engine.vectors.exact.turn import Turn
from nearfar_engine.vectors.ivf.partition import Partition
from nearfar_engine.vectors.ivf.pca import split
from nearfar_engine.vectors.ivf.transform import apply_transform, lengths, squares

BIAS, STEP, ERROR, TAIL = range(4)
LEVELS = 127
ZERO = 128
"""The byte that stands for 0."""
MIDDLE = 31.5
"""The six-bit code that stands for 0."""
LEAST_STEP = 1e-18
"""Keeps steps, and the product of two, clear of float32 underflow."""


class ScalarCodes(NamedTuple):
    words: Ints
    """[block, word, lane]"""
    terms: Floats
    """[block, term, lane]. `BIAS` is the part of the score that needs no query; NaN in padding."""
    turn: Turn
    rests: Array
    """[slot, coordinate]: after a turn, the tail over its length, in signed bytes."""

    @property
    def cost(self) -> float:
        """Of bounding one row."""
        return scan_cost(4 * self.words.shape[1])


def least_size(partition: Partition) -> float:
    """A lower bound on a sketch's bytes: six bits a coordinate, and four float32 terms a row."""
    return len(partition.rows) * (partition.width * 6 / 8 + 16)


def residuals_of(
    partition: Partition, vectors: Floats, slots: Longs
) -> tuple[Doubles, Doubles, Doubles]:
    """The heads of slots' rows less their cells' centres, their biases and their tails."""
    metric, rows = partition.transform.metric, partition.rows[slots]
    heads, tails = split(partition.basis, apply_transform(partition.transform, vectors[rows]))
    biases = np.where(rows < 0, np.nan, 0.0)
    if metric != MANHATTAN:
        cells, of_slot = np.unique(partition.cells_of(slots), return_inverse=True)
        centres = partition.centres[cells, : partition.width] * partition.cells["step"][cells, None]
        centres = centres.astype(np.float64)
        biases += (metric != DOT) * (squares(heads) + tails**2 - squares(centres)[of_slot])
        heads -= centres[of_slot]
    return heads, biases, tails


def encode(partition: Partition, turn: Turn, vectors: Floats, task: Task) -> ScalarCodes:
    metric, blocks = partition.transform.metric, len(partition.block_radii)
    coded = turn.lead if len(turn.directions) else partition.width
    width = round_up(coded, 16)
    words = width * (8 if metric == MANHATTAN else 6) // 32
    codes = aligned_zeros((blocks, words, LANES), np.int32)
    terms = aligned_zeros((blocks, 4, LANES), np.float32)
    rests = aligned_zeros((blocks * LANES, turn.rest), np.int8)

    def encode_blocks(some: slice) -> None:
        slots = np.arange(some.start * LANES, some.stop * LANES)
        heads, biases, tails = residuals_of(partition, vectors, slots)
        if len(turn.directions):
            turned, _ = split(turn.directions, heads)
            heads, rest = turned[:, :coded], turned[:, coded:]
            tails = lengths(metric, rest).clip(LEAST_STEP)
            rests[slots, : rest.shape[1]] = np.rint(rest * (LEVELS / tails[:, None]))
        if metric == MANHATTAN:
            steps, zero = np.full(len(slots), 1 / LEVELS), float(ZERO)
        else:
            steps, zero = (
                np.maximum(np.abs(heads).max(axis=1) / (MIDDLE + 0.49), LEAST_STEP),
                MIDDLE,
            )
        octets = np.full((len(slots), width), int(zero), np.uint8)
        octets[:, :coded] = heads * (1 / steps[:, None]) + (zero + 0.5)
        packed = octets.view(np.int32)
        packed = packed if metric == MANHATTAN else pack_six_bits(packed)
        codes[some] = packed.reshape(-1, LANES, words).transpose(0, 2, 1)
        levels: Doubles = np.subtract(octets[:, :coded], zero, dtype=np.float64)
        levels *= steps[:, None]
        levels -= heads
        columns = np.stack([biases, steps, lengths(metric, levels), tails])
        terms[some] = columns.reshape(4, -1, LANES).transpose(1, 0, 2)

    task.map_rows(encode_blocks, blocks, LANES * vectors.shape[1])
    return ScalarCodes(codes, terms, turn, rests)


def pack_six_bits(words: Ints) -> Ints:
    """Every four words of six-bit bytes go into three.

    The high bits of their bytes are set so that three shifts and two exclusive ors give the fourth.
    """
    a, b, c, fourth = (words[:, word::4].copy() for word in range(4))
    for carrier, shift in ((c, 6), (b, 4), (a, 2)):
        wrong = fourth ^ a >> 2 ^ b >> 4 ^ c >> 6
        carrier |= wrong << shift & ~0x3F3F3F3F
    return np.stack([a, b, c], axis=2).reshape(len(words), -1)
