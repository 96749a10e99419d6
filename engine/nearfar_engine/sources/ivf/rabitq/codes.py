"""RaBitQ codes of the rows' rotated residuals, in three stages of rising precision and cost.

1. The *prefix*: the first 128 signs. They rule out most blocks of a nearest query.
2. All signs.
3. Four bits a coordinate, stored by row, for the rows that the signs leave.

Vectors of up to 128 dimensions have no prefix.

The rotation has rounds of a permutation, sign flips and Walsh–Hadamard transforms. Each transform
mixes a group of 128 coordinates, and the permutations mix the groups. Vectors are padded with zeros
to whole groups, so that low dimensions get several bits for each coordinate.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Doubles, Floats, Ints, aligned_zeros, round_up
from nearfar_engine.kernels.hadamard import GROUP, flip_and_transform
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import LANES, element
from nearfar_engine.scoring.metrics import MANHATTAN
from nearfar_engine.sources.ivf.codes import by_block
from nearfar_engine.sources.ivf.partition import Partition, Residuals
from nearfar_engine.sources.ivf.transform import squares

_ROUNDS = 4
"""Three spread a single coordinate over the largest dimension; one more evens out its values."""
_SCALE = np.float32(GROUP**-0.5)
BIAS, FACTOR, CENTRE_ERROR = range(3)
"""A row's terms in each stage: the bias of `Residuals`, f, and ⟨e, the centre's direction⟩."""
TERMS = 3
GROUP_BYTES, TERM_BYTES = GROUP // 8, 4 * TERMS
"""What the look-up scan reads of a row."""
ALL_SIGNS, PREFIX = range(2)
FOUR_BIT_MIDDLE = 7.5
"""The middle of the four-bit codes, which stands for 0."""

_LEAST_ROWS = 8192
"""Smaller segments are always searched exactly, which is quick enough."""
_LARGEST_FOUR_BIT_SHARE = 0.22
"""Of a float32 vector's bytes. Where codes are larger, the exact scan is about as fast."""


class Rotation(NamedTuple):
    orders: Ints
    """[round, coordinate]"""
    signs: Array

    @classmethod
    def random(cls, dim: int, rng: np.random.Generator) -> "Rotation":
        width = round_up(dim, GROUP)
        orders = np.array([rng.permutation(width) for _ in range(_ROUNDS)], np.int32)
        return cls(orders, rng.integers(2, size=orders.shape, dtype=np.int8) * 2 - 1)


@helper
def rotate(rotation: Rotation, point: Floats, rotated: Floats, scratch: Floats) -> None:
    for column in range(len(rotated)):
        rotated[column] = point[column] if column < len(point) else 0
    for step in range(_ROUNDS):
        order, signs = rotation.orders[step], rotation.signs[step]
        for column in range(len(rotated)):
            scratch[column] = element(rotated, element(order, column)) * _SCALE
        for start in range(0, len(rotated), GROUP):
            group = slice(start, start + GROUP)
            flip_and_transform(scratch[group], signs[group], rotated[group])


@kernel
def rotate_all(rotation: Rotation, points: Floats) -> Floats:
    width = rotation.orders.shape[1]
    rotated, scratch = np.empty((len(points), width), np.float32), np.empty(width, np.float32)
    for row in range(len(points)):
        rotate(rotation, points[row], rotated[row], scratch)
    return rotated


class RabitqCodes(NamedTuple):
    rotation: Rotation
    signs: Ints
    """[group of 128 signs, block, word]. As bytes, a block is [16 bytes of signs, 16 rows]."""
    sign_terms: Floats
    """[`ALL_SIGNS` or `PREFIX`, block, term, lane]"""
    four_bits: Ints
    """[slot, word]. The first half of a group's coordinates is in the low bits of its bytes."""
    four_bit_terms: Floats
    """[slot, term], without the error along the centre: these codes are fine enough as it is."""

    @classmethod
    def empty(cls, partition: Partition, dim: int, rng: np.random.Generator) -> "RabitqCodes":
        """Room for the codes; none for Manhattan, a truncating PCA, or where they do not pay."""
        width = round_up(dim, GROUP)
        is_product = partition.transform.metric != MANHATTAN and partition.pca.coordinates == dim
        is_compact = width / 2 + TERM_BYTES <= _LARGEST_FOUR_BIT_SHARE * 4 * dim
        has_rows = is_product and is_compact and len(partition.rows) >= _LEAST_ROWS
        groups, blocks = width // GROUP, len(partition.block_radii) if has_rows else 0
        return cls(
            Rotation.random(dim if has_rows else 0, rng),
            aligned_zeros((groups, blocks, 4 * LANES), np.int32),
            aligned_zeros((min(groups, 2), blocks, TERMS, LANES), np.float32),
            aligned_zeros((blocks * LANES, width // 8), np.int32),
            aligned_zeros((blocks * LANES, 2), np.float32),
        )

    def encode(self, partition: Partition, residuals: Residuals, blocks: slice) -> None:
        if self.signs.size == 0:
            return
        rows, lengths = self._rotated_directions(residuals.values)
        cells, of_row = np.unique(residuals.cells, return_inverse=True)
        centres = self._rotated_directions(partition.centres_of(cells))[0][of_row]
        along_centre = lengths * np.vecdot(rows, centres)

        def terms(code: Floats) -> Doubles:
            width = code.shape[1]
            factors = lengths / np.vecdot(code, rows[:, :width]).clip(1e-30)
            errors = factors * np.vecdot(code, centres[:, :width]) - along_centre
            return np.column_stack([residuals.biases, factors, errors])

        is_positive = rows >= 0
        octets = np.packbits(is_positive, axis=1, bitorder="little")
        for group, part in enumerate(np.hsplit(octets, len(self.signs))):
            self.signs[group, blocks].view(np.uint8)[:] = by_block(part).reshape(-1, 16 * LANES)
        signs = is_positive * np.float32(2) - 1
        for stage, code in zip(self.sign_terms, (signs, signs[:, :GROUP]), strict=False):
            stage[blocks] = by_block(terms(code))
        slots = slice(blocks.start * LANES, blocks.stop * LANES)
        levels = to_four_bits(rows)
        self.four_bits[slots] = pack_four_bits(levels)
        self.four_bit_terms[slots] = terms(levels - FOUR_BIT_MIDDLE)[:, [BIAS, FACTOR]]

    def _rotated_directions(self, points: Doubles) -> tuple[Floats, Doubles]:
        """Also gives their lengths. Unit vectors keep float32 clear of underflow."""
        lengths = np.sqrt(squares(points))
        directions = (points * (1 / lengths.clip(1e-300))[:, None]).astype(np.float32)
        return rotate_all(self.rotation, directions), lengths


def to_four_bits(rows: Floats) -> Floats:
    """Whole numbers from 0 to 15. Each row has its own step, so that its largest value fits."""
    steps = np.abs(rows).max(axis=1, keepdims=True).clip(1e-30) / (FOUR_BIT_MIDDLE + 0.49)
    levels: Floats = np.floor(rows / steps + (FOUR_BIT_MIDDLE + 0.5))
    return levels


def pack_four_bits(levels: Floats) -> Ints:
    halves = levels.astype(np.uint8).reshape(len(levels), -1, 2, GROUP // 2)
    words: Ints = (halves[:, :, 0] | halves[:, :, 1] << 4).reshape(len(levels), -1).view(np.int32)
    return words
