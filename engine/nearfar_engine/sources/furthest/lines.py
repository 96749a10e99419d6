"""Random lines, and the rows' positions along them."""

from collections.abc import Callable, Iterator

import numpy as np

from nearfar_engine.arrays import Doubles, Floats
from nearfar_engine.sources.ivf.transform import Transform, apply_transform
from nearfar_engine.task import Task, slices

_VALUES_AT_ONCE = 1 << 24

Measure = Callable[[Floats, Floats], Floats | Doubles]
"""Takes anchors and points, and gives [anchor, point] values."""


def gaussian_lines(count: int, dim: int, rng: np.random.Generator, task: Task) -> Floats:
    task.reserve(4 * count * dim, f"{count:,} random projections", "lower `projections`")
    return rng.standard_normal((count, dim), np.float32)


def project(lines: Floats, points: Floats) -> Floats:
    return lines @ points.T


def measure_rows(
    measure: Measure, anchors: Floats, transform: Transform, vectors: Floats, task: Task
) -> Iterator[tuple[slice, Floats]]:
    """The values of all rows in working coordinates, for a few anchors at a time."""

    def values_for(some: slice) -> Floats:
        values = np.empty((some.stop - some.start, len(vectors)), np.float32)

        def fill(rows: slice) -> None:
            values[:, rows] = measure(
                anchors[some], apply_transform(transform, vectors[rows]).astype(np.float32)
            )

        task.part(len(values) / len(anchors)).map_rows(fill, *vectors.shape)
        return values

    for some in slices(len(anchors), max(_VALUES_AT_ONCE // len(vectors), 1)):
        yield some, values_for(some)
