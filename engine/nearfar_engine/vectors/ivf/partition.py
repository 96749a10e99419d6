"""The layout of a segment: k-means cells, each a run of blocks of 16 rows.

Within a cell the rows are sorted by their distance from its centre, so a block is a thin shell.
The triangle inequality then rules out whole cells, and the inner or outer blocks of the rest.
Remote cells come first: a sweep that meets far rows early has a threshold that is hard to beat.
"""

import math
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Doubles, Floats, Ints, Longs, aligned
from nearfar_engine.kernels.lanes import LANES
from nearfar_engine.task import Task
from nearfar_engine.vectors.core.metrics import MANHATTAN
from nearfar_engine.vectors.ivf.kmeans import assign, fit_centres
from nearfar_engine.vectors.ivf.pca import choose_basis, padded, rounding_error, split
from nearfar_engine.vectors.ivf.transform import (
    Transform,
    apply_transform,
    choose_transform,
    lengths,
    squares,
)

_TRAINING_ROWS_PER_CELL = 48
_BASIS_SAMPLE_VALUES = 1 << 21

CELL = np.dtype(
    [
        ("first", np.int32),  # its blocks are first, ..., last - 1
        ("last", np.int32),
        ("step", np.float32),  # the unit of its centre's coordinates
        ("length", np.float32),  # of its centre
        ("typical", np.float32),  # the median radius of its rows
        ("inner", np.float32),
        ("outer", np.float32),
    ]
)


class Partition(NamedTuple):
    transform: Transform
    basis: Floats
    rounding: float
    centres: Array
    """In head coordinates, as 16-bit integers: every query reads them all."""
    cells: np.ndarray[tuple[int], np.dtype[np.void]]
    block_radii: Floats
    """The least and the greatest radius in each block."""
    rows: Ints
    """The row in each lane of each block; -1 pads a cell's last block."""
    most_blocks: int
    """The number of blocks in the largest cell."""

    @property
    def width(self) -> int:
        """The number of head coordinates."""
        return len(self.basis) or len(self.transform.centre)

    def cells_of(self, slots: Longs) -> Longs:
        """A slot is a position in `rows`."""
        return np.searchsorted(self.cells["last"], slots // LANES, side="right")


def build_partition(metric: int, vectors: Floats, training: Longs, task: Task) -> Partition:
    """Fit the frame, the basis and the cells. `training` lists rows in random order."""
    count, dim = vectors.shape
    transform = choose_transform(metric, vectors, task.part(0.1))
    sample = training[: 0 if metric == MANHATTAN else min(_BASIS_SAMPLE_VALUES // dim + 512, 8192)]
    basis = choose_basis(metric, apply_transform(transform, vectors[sample]), count, task.part(0.1))

    def training_heads(rows: slice) -> Floats:
        return split(basis, apply_transform(transform, vectors[training[rows]]))[0].astype(
            np.float32
        )

    wanted = max(1, min(math.isqrt(count), count // (4 * LANES)))
    size = min(len(training), wanted * _TRAINING_ROWS_PER_CELL)
    points = np.concatenate(task.part(0.05).map_rows(training_heads, size, dim))
    centres = fit_centres(points, wanted, task.part(0.35))
    # Steps are powers of two, so that a rounded centre is exact as a float32 too.
    steps = np.ldexp(np.float32(1), np.frexp(np.abs(centres).max(axis=1))[1].clip(min=-100) - 14)
    levels = np.rint(centres / steps[:, None])
    centres = levels * steps[:, None]

    def locate(rows: slice) -> tuple[Longs, Doubles]:
        heads, tails = split(basis, apply_transform(transform, vectors[rows]))
        labels = assign(heads.astype(np.float32), centres)
        return labels, np.hypot(lengths(metric, heads - centres[labels]), tails)

    located = task.part(0.4).map_rows(locate, count, max(dim, wanted))
    labels, radii = (np.concatenate(parts) for parts in zip(*located, strict=True))
    used, sizes = np.unique(labels, return_counts=True)
    by_cell = np.split(np.argsort(labels.astype(np.uint16), kind="stable"), np.cumsum(sizes)[:-1])
    remoteness = squares(centres[used]) + np.bincount(labels, radii**2)[used] / sizes
    order = np.argsort(-remoteness)
    used, blocks = used[order], -(-sizes[order] // LANES)
    cells = np.zeros(len(used), CELL)
    cells["last"] = np.cumsum(blocks)
    cells["first"] = cells["last"] - blocks
    cells["step"] = steps[used]
    cells["length"] = lengths(metric, centres[used].astype(np.float64))
    rows = np.full(blocks.sum() * LANES, -1, np.int32)
    block_radii = np.empty((blocks.sum(), 2), np.float32)
    for cell, members in zip(cells, map(by_cell.__getitem__, order), strict=True):
        _fill(cell, members[np.argsort(radii[members])], radii, rows, block_radii)
    return Partition(
        transform,
        basis,
        rounding_error(basis),
        aligned(padded(levels[used]).astype(np.int16)),
        cells,
        block_radii,
        rows,
        int(blocks.max()),
    )


def _fill(cell: np.void, members: Longs, radii: Doubles, rows: Ints, block_radii: Floats) -> None:
    """Put a cell's members, innermost first, into its blocks."""
    first, last, radii = cell["first"], cell["last"], radii[members]
    rows[first * LANES :][: len(members)] = members
    block_radii[first:last, 0] = radii[::LANES]
    block_radii[first:last, 1] = np.append(radii[LANES - 1 : -1 : LANES], radii[-1])
    cell["inner"], cell["typical"], cell["outer"] = radii[0], radii[len(radii) // 2], radii[-1]
