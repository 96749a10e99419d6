"""Rows at two bits for each of their leading directions: too rough for a proof, and very small.

A row's *residual* is what its cell's centre leaves of it. Along a direction in which queries
and residuals have variances a and b, their product has ab, which falls off faster than either.
On text embeddings a third of the directions carry nearly all of it.

An outline has the layout's cells and blocks, but orders a cell's rows by how far they tend to lie
from a query, so that a search can leave out its dull blocks.
"""

import math
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import (
    Array,
    Doubles,
    Floats,
    Ints,
    Longs,
    Shorts,
    aligned_zeros,
    round_up,
)
from nearfar_engine.kernels.lanes import LANES
from nearfar_engine.task import Task
from nearfar_engine.vectors.exact.codes import LEAST_STEP, LEVELS, residuals_of
from nearfar_engine.vectors.ivf.partition import Partition
from nearfar_engine.vectors.ivf.pca import STRIDE, padded, principal_directions
from nearfar_engine.vectors.ivf.transform import apply_transform

CODE_ZERO, DETAIL_ZERO = 1.5, 7.5
"""The codes that stand for 0."""
ROUNDING_LOSS = 0.12
"""The share of a normal number's variance that two bits lose."""
DETAIL_RUN = 8 * LANES
"""The coordinates in one load of details."""

_MOST_AXES = 512
_SAMPLE_ROWS, _SAMPLE_VALUES = 8192, 1 << 23
_DETAILED_FROM = 192
"""Shorter vectors are fetched about as quickly as their details would be."""
_DROPPED = {True: 0.06, False: 0.03}
"""The share of the product's variance that the axes may leave out, with and without details."""
_GRAINS_A_DEVIATION, _MOST_GRAINS = 128, 32_000
"""A block whose offsets would not fit in 16 bits is given a wider spread."""
_LUCK = 3
"""A far hit's product with the query is about this many standard deviations."""


class Axes(NamedTuple):
    directions: Array
    """[axis, coordinate], as bytes."""
    units: Floats
    """What turns a direction's bytes into unit length."""
    deviations: Floats
    """Of the residuals along each."""
    rest: float
    """The residuals' variance along a direction that was left out."""
    usual: float
    """Hardly any row has a greater share of its squared length off the axes."""
    grain: float
    """A difference between scores that is too small to matter, at a spread of 1."""


class Outline(NamedTuple):
    axes: Axes
    rows: Ints
    """The row in each *slot*, a lane of a block; -1 pads a cell's last block."""
    codes: Ints
    """By block: residuals in units of the axis' deviation times the block's spread."""
    means: Floats
    """Of each block's *biases*, the parts of its scores that need no query; then a spare load."""
    spreads: Floats
    """How widely products with a block's residuals vary, where 1 is typical; likewise."""
    offsets: Shorts
    """Of each slot's bias from that mean, in units of `axes.grain` times the block's spread."""
    details: Ints
    """[slot, word]: four bits for every coordinate of a residual. It may have no words."""
    steps: Floats
    """The unit of each slot's details."""


def draw_outline(
    partition: Partition, vectors: Floats, rng: np.random.Generator, task: Task
) -> Outline:
    """For a layout with no basis of its own, and a metric other than Manhattan."""
    dim, blocks = vectors.shape[1], len(partition.block_radii)
    detailed = dim >= _DETAILED_FROM
    axes, variances = _fit_axes(partition, vectors, _DROPPED[detailed], rng, task.part(0.2))
    whitening = (axes.directions[:, :dim] * (axes.units / axes.deviations)[:, None]).T
    outline = Outline(
        axes,
        np.empty(blocks * LANES, np.int32),
        aligned_zeros((blocks, len(variances) // 16, LANES), np.int32),
        aligned_zeros((blocks + LANES,), np.float32),
        aligned_zeros((blocks + LANES,), np.float32),
        aligned_zeros((blocks * LANES,), np.int16),
        aligned_zeros((blocks * LANES, detailed * round_up(dim, DETAIL_RUN) // 8), np.int32),
        np.zeros(detailed * blocks * LANES, np.float32),
    )
    typical = max(variances.sum(), LEAST_STEP**2)

    def draw(some: slice) -> None:
        slots = slice(some.start * LANES, some.stop * LANES)
        numbers = np.arange(slots.start, slots.stop)
        residuals, biases, _ = residuals_of(partition, vectors, numbers)
        residuals[partition.rows[slots] < 0] = 0
        whitened = residuals.astype(np.float32) @ whitening
        swings = np.square(whitened, dtype=np.float64) @ variances
        order = np.lexsort((biases + 2 * _LUCK * np.sqrt(swings), partition.cells_of(numbers)))
        outline.rows[slots] = partition.rows[slots][order]
        used = (outline.rows[slots] >= 0).reshape(-1, LANES)
        biases, swings = biases[order].reshape(-1, LANES), swings[order].reshape(-1, LANES)
        outline.means[some] = biases.mean(axis=1, where=used)
        grains = np.where(used, biases - outline.means[some, None], 0) / axes.grain
        spreads = np.sqrt(swings.mean(axis=1, where=used) / typical).clip(LEAST_STEP)
        outline.spreads[some] = np.maximum(spreads, np.abs(grains).max(axis=1) / _MOST_GRAINS)
        outline.offsets[slots] = np.rint(grains / outline.spreads[some, None]).ravel()
        outline.codes[some] = _two_bits(whitened[order], outline.spreads[some])
        if detailed:
            details, steps = _four_bits(residuals)
            outline.details[slots], outline.steps[slots] = details[order], steps[order]

    # Slices are long, because a cell is put in order only as far as it lies in one.
    task.part(0.8).map_rows(draw, blocks, LANES * dim // 4)
    return outline


def _fit_axes(
    partition: Partition, vectors: Floats, dropped: float, rng: np.random.Generator, task: Task
) -> tuple[Axes, Doubles]:
    """Also gives the variance of the product along each axis."""
    dim = vectors.shape[1]
    size = min(len(vectors), _SAMPLE_ROWS, _SAMPLE_VALUES // dim)
    slots: Longs = rng.choice(np.flatnonzero(partition.rows >= 0), size, replace=False)
    points = apply_transform(partition.transform, vectors[partition.rows[slots]]).astype(np.float32)
    residuals = residuals_of(partition, vectors, slots)[0].astype(np.float32)
    unseen, points = np.split(points, [size // 16])
    most = min(dim, len(points), _MOST_AXES)
    directions = principal_directions(points, most, task).astype(np.float32)
    of_points, of_residuals = (
        np.square(sample @ directions.T).mean(axis=0, dtype=np.float64)
        for sample in (points, residuals)
    )
    shares = np.cumsum(of_points * of_residuals)
    width = round_up(int(np.searchsorted(shares, (1 - dropped) * shares[-1])) + 1, STRIDE)
    spare = max(width - len(directions), 0)
    directions = padded(np.pad(directions[:width], ((0, spare), (0, 0))))
    of_points, of_residuals = (np.pad(v[:width], (0, spare)) for v in (of_points, of_residuals))
    units = np.maximum(np.abs(directions).max(axis=1) / LEVELS, LEAST_STEP)
    on_axes = np.square(unseen @ directions[:, :dim].T).sum(axis=1)
    off_axes = 1 - on_axes / np.square(unseen).sum(axis=1).clip(LEAST_STEP)
    axes = Axes(
        np.rint(directions / units[:, None]).astype(np.int8),
        units,
        np.sqrt(of_residuals).clip(LEAST_STEP).astype(np.float32),
        max(float(np.square(residuals).sum() / size - of_residuals.sum()), 0.0)
        / max(dim - width, 1),
        float(np.quantile(off_axes, 0.99)) + 0.05,
        max(math.sqrt(of_points @ of_residuals) / _GRAINS_A_DEVIATION, LEAST_STEP),
    )
    return axes, of_points * of_residuals


def _two_bits(whitened: Floats, spreads: Floats) -> Ints:
    """Four levels a standard deviation apart, which is best for normal coordinates.

    A byte holds four adjacent coordinates, and lies beside that byte of the block's other rows.
    """
    levels = whitened.reshape(len(spreads), -1) / spreads[:, None] + 2
    fours = levels.clip(0, 3).astype(np.uint8).view(np.uint32).reshape(len(spreads), LANES, -1)
    packed = (fours * 0x01041040 >> 24).transpose(0, 2, 1).astype(np.uint8, order="C")
    return packed.reshape(len(spreads), -1, 4 * LANES).view(np.int32)


def _four_bits(residuals: Doubles) -> tuple[Ints, Doubles]:
    """The first half of each run of coordinates is in the low bits of its bytes."""
    count, dim = residuals.shape
    steps = np.maximum(np.abs(residuals).max(axis=1) / (DETAIL_ZERO + 0.49), LEAST_STEP)
    codes = np.zeros((count, round_up(dim, DETAIL_RUN)), np.uint8)
    codes[:, :dim] = residuals * (1 / steps[:, None]) + (DETAIL_ZERO + 0.5)
    halves = codes.view(np.int32).reshape(count, -1, 2, LANES)
    return (halves[:, :, 0] | halves[:, :, 1] << 4).reshape(count, -1), steps
