"""The IVF partition of a segment: k-means cells, each a run of *blocks* of 16 rows.

A row's *radius* is its distance from its cell's centre, and a cell's rows are sorted by it. The
triangle inequality then rules out whole cells, and the inner or outer blocks of the others.
Remote cells come first, since meeting far rows early gives a furthest query a tight threshold.

A *slot* is a row's position in this order: 16 times its block, plus its lane.
"""

import math
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Doubles, Floats, Ints, Longs, aligned
from nearfar_engine.kernels.jit import kernel
from nearfar_engine.kernels.lanes import LANES
from nearfar_engine.scoring.metrics import DOT, MANHATTAN
from nearfar_engine.sources.ivf.pca import Pca, choose_pca, padded, sample_size
from nearfar_engine.sources.ivf.transform import (
    OUTLIER_FACTOR,
    Transform,
    apply_transform,
    choose_transform,
    inlier_limit,
    lengths,
    squares,
)
from nearfar_engine.task import Task

_TRAINING_ROWS_PER_CELL = 48

CELL = np.dtype(
    [
        ("first", np.int32),  # its blocks are first, ..., last - 1
        ("last", np.int32),
        ("step", np.float32),  # the unit of its centre's coordinates
        ("length", np.float32),  # of its centre
        ("inner", np.float32),  # the least, the median and the greatest radius of its rows
        ("typical", np.float32),
        ("outer", np.float32),
    ]
)
_LLOYD_ROUNDS = 8


class Partition(NamedTuple):
    transform: Transform
    pca: Pca
    centres: Array
    """[cell, leading dimension], as 16-bit integers, since every query reads them all."""
    cells: np.ndarray[tuple[int], np.dtype[np.void]]
    block_cells: Ints
    block_radii: Floats
    """The least and the greatest radius in each block."""
    rows: Ints
    """The row in each slot; -1 pads a cell's last block."""
    most_blocks: int
    """The number of blocks in the largest cell."""

    def centres_of(self, cells: Ints) -> Doubles:
        steps = self.cells["step"][cells, None].astype(np.float64)
        centres: Doubles = self.centres[cells, : self.pca.leading] * steps
        return centres


class Residuals(NamedTuple):
    """What codes are made from, for a run of slots. With x a row's point, c its cell's centre
    and q a query, s(q, x) = s(q, c) + bias − 2⟨q, x − c⟩."""

    values: Doubles
    """x − c, after the PCA rotation. For Manhattan, x itself."""
    biases: Doubles
    """|x|² − |c|², or 0 for `dot` and Manhattan. NaN in padding, which so fails every test."""
    trailing: Doubles
    """The lengths of the trailing dimensions."""
    cells: Ints


def residuals_of(partition: Partition, vectors: Floats, blocks: slice) -> Residuals:
    pca, metric = partition.pca, partition.transform.metric
    rows = partition.rows[blocks.start * LANES : blocks.stop * LANES]
    values, trailing = pca.rotate(
        apply_transform(partition.transform, vectors[rows]), pca.coordinates
    )
    cells, biases = partition.block_cells[blocks], np.where(rows < 0, np.nan, 0.0)
    if metric != MANHATTAN:
        centres, leading = partition.centres_of(cells), values[:, : pca.leading]
        if metric != DOT:
            biases += squares(leading) + trailing**2 - squares(centres).repeat(LANES)
        leading -= centres.repeat(LANES, axis=0)
    return Residuals(values, biases, trailing, cells.repeat(LANES))


def build_partition(
    metric: int, vectors: Floats, rng: np.random.Generator, task: Task
) -> Partition:
    """Outliers take no part in training. They get cells of their own around the origin, one for
    each factor of 8 in length, as a cell's bounds allow for the rounding of its longest row."""
    (count, dim), shuffled = vectors.shape, rng.permutation(len(vectors))
    sample = vectors[shuffled[: sample_size(count, dim)]]
    transform, sizes = choose_transform(metric, vectors, sample, task.part(0.1))
    excess = np.maximum(sizes / inlier_limit(sizes), 1)
    outlier_ranks = np.ceil(np.log(excess) / math.log(OUTLIER_FACTOR)).astype(np.int64)
    training = shuffled[outlier_ranks[shuffled] == 0]
    pca = choose_pca(transform, vectors, training, rng, task.part(0.1))

    def rotated(rows: slice | Longs) -> tuple[Doubles, Doubles]:
        return pca.rotate(apply_transform(transform, vectors[rows]), pca.leading)

    wanted = max(1, min(math.isqrt(count), count // (4 * LANES)))
    training = training[: wanted * _TRAINING_ROWS_PER_CELL]
    points = task.part(0.05).map_rows(
        lambda some: rotated(training[some])[0].astype(np.float32), len(training), dim
    )
    centres = fit_centres(np.concatenate(points), wanted, task.part(0.35))
    levels, steps = _as_shorts(np.pad(centres, ((0, outlier_ranks.max()), (0, 0))))
    centres = levels * steps[:, None]

    def locate(rows: slice) -> tuple[Longs, Doubles]:
        (leading, trailing), ranks = rotated(rows), outlier_ranks[rows]
        nearest = assign(leading.astype(np.float32), centres[:wanted])
        labels = np.where(ranks > 0, wanted - 1 + ranks, nearest)
        return labels, np.hypot(lengths(metric, leading - centres[labels]), trailing)

    located = task.part(0.4).map_rows(locate, count, max(dim, wanted))
    labels, radii = (np.concatenate(parts) for parts in zip(*located, strict=True))
    in_float64 = centres.astype(np.float64)
    used, cells, block_radii, rows = _arrange(labels, radii, squares(in_float64))
    cells["step"], cells["length"] = steps[used], lengths(metric, in_float64[used])
    stored = aligned(padded(levels[used]).astype(np.int16))
    blocks = cells["last"] - cells["first"]
    block_cells = np.arange(len(cells), dtype=np.int32).repeat(blocks)
    return Partition(
        transform, pca, stored, cells, block_cells, block_radii, rows, int(blocks.max())
    )


def _as_shorts(centres: Floats) -> tuple[Floats, Floats]:
    """Whole numbers of 15 bits, and their units. Those are powers of two, so that a rounded centre
    is exact as a float32 too."""
    steps = np.ldexp(np.float32(1), np.frexp(np.abs(centres).max(axis=1))[1].clip(min=-100) - 14)
    return np.rint(centres / steps[:, None]), steps


def _arrange(
    labels: Longs, radii: Doubles, centre_squares: Doubles
) -> tuple[Longs, Array, Floats, Ints]:
    """The labels in use, remote cells first, with the `cells`, `block_radii` and `rows` of that."""
    used, sizes = np.unique(labels, return_counts=True)
    by_cell = np.split(np.argsort(labels.astype(np.uint16), kind="stable"), np.cumsum(sizes)[:-1])
    order = np.argsort(-(centre_squares[used] + np.bincount(labels, radii**2)[used] / sizes))
    cells, blocks = np.zeros(len(used), CELL), -(-sizes[order] // LANES)
    cells["last"] = np.cumsum(blocks)
    cells["first"] = cells["last"] - blocks
    rows = np.full(blocks.sum() * LANES, -1, np.int32)
    block_radii = np.empty((blocks.sum(), 2), np.float32)
    for cell, members in zip(cells, map(by_cell.__getitem__, order), strict=True):
        members = members[np.argsort(radii[members])]
        first, last, own = cell["first"], cell["last"], radii[members]
        rows[first * LANES :][: len(members)] = members
        block_radii[first:last, 0] = own[::LANES]
        block_radii[first:last, 1] = np.append(own[LANES - 1 : -1 : LANES], own[-1])
        cell["inner"], cell["typical"], cell["outer"] = own[0], own[len(own) // 2], own[-1]
    return used[order], cells, block_radii, rows


def assign(points: Floats, centres: Floats) -> Longs:
    """The nearest centre of each point."""
    closeness = points @ centres.T
    closeness -= np.einsum("ij,ij->i", centres, centres) / 2
    labels: Longs = closeness.argmax(axis=1)
    return labels


def fit_centres(points: Floats, count: int, task: Task) -> Floats:
    """`count` centres by Lloyd's k-means, for points that are in random order."""
    centres = points[:count].copy()
    for _ in range(_LLOYD_ROUNDS):
        parts = task.part(1 / _LLOYD_ROUNDS).map_rows(
            lambda rows: assign(points[rows], centres), len(points), max(points.shape[1], count)
        )
        labels = np.concatenate(parts)
        sums, sizes = np.zeros_like(centres), np.bincount(labels, minlength=count)
        _add_up(points, labels, sums)
        np.divide(sums, sizes[:, None], out=centres, where=sizes[:, None] > 0)
    return centres


@kernel
def _add_up(points: Floats, labels: Longs, sums: Floats) -> None:
    for row in range(len(points)):
        point, centre = points[row], sums[labels[row]]
        for column in range(len(point)):
            centre[column] += point[column]
