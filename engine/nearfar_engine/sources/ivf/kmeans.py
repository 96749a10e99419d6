"""Lloyd's k-means, on points in working coordinates."""

import numpy as np

from nearfar_engine.arrays import Floats, Longs
from nearfar_engine.kernels.jit import kernel
from nearfar_engine.task import Task

_ROUNDS = 8


def assign(points: Floats, centres: Floats) -> Longs:
    """The nearest centre of each point."""
    closeness = points @ centres.T
    closeness -= np.einsum("ij,ij->i", centres, centres) / 2
    labels: Longs = closeness.argmax(axis=1)
    return labels


def fit_centres(points: Floats, count: int, task: Task) -> Floats:
    """`count` centres for points that are in random order."""
    centres = points[:count].copy()
    for _ in range(_ROUNDS):
        parts = task.part(1 / _ROUNDS).map_rows(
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
