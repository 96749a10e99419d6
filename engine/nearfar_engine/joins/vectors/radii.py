"""For each row, a distance within which its k nearest others lie.

Any k rows give such a *radius*, and the nearer they are the smaller it is. The rows of a cell of
the IVF partition try those that are nearest to the cell's mean.
"""

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Ints
from nearfar_engine.kernels.lanes import LANES
from nearfar_engine.sources.ivf.partition import Partition
from nearfar_engine.task import Task, row_slices, slices

_GROUPS_PER_HIT, _GROUP = 4, 16
"""The rows that are tried are dealt into groups, of which only the nearest row counts."""
_CELLS_AT_ONCE = 16


def rows_tried(k: int) -> int:
    """There must be at least so many rows."""
    return _GROUP * _GROUPS_PER_HIT * max(k + 1, LANES)


def cosine_radii(
    units: Floats, partition: Partition, k: int, min_distance: float, task: Task
) -> Doubles:
    """`units` has rows of length 1. Rows that are nearer than `min_distance` do not count."""
    radii, tried = np.empty(len(units)), rows_tried(k)
    error = (units.shape[1] + 4) * 2.0**-23  # Of a float32 product, however it is summed.
    slots = (
        partition.rows[cell["first"] * LANES : cell["last"] * LANES] for cell in partition.cells
    )
    cells = [rows[rows >= 0] for rows in slots]

    def bound(rows: Ints, others: Floats) -> None:
        cosines = others @ units[rows].T
        if min_distance > 0:
            cosines[cosines > 1 - min_distance - error] = -np.inf
        best = cosines.reshape(_GROUP, -1, len(rows)).max(axis=0)
        # One more than k, since the row itself may be among them.
        radii[rows] = 1 + error - np.partition(best.T.copy(), -k - 1)[:, -k - 1].astype(np.float64)

    def bound_cells(some: slice) -> None:
        means = np.stack([units[rows].mean(axis=0) for rows in cells[some]])
        for rows, closeness in zip(cells[some], means @ units.T, strict=True):
            least = np.partition(closeness, -tried)[-tried]
            others = units.take(np.flatnonzero(closeness >= least)[:tried], axis=0)
            for run in row_slices(len(rows), tried):
                bound(rows[run], others)

    task.map(bound_cells, slices(len(cells), _CELLS_AT_ONCE))
    return radii
