"""Working coordinates: a segment's points, centred and scaled to about unit size.

In this frame float32 neither overflows nor loses the data to a large offset. Cosine vectors are
first made unit length, after which their distance is half the squared Euclidean one.

Bounds are stated on a *score* that grows with the distance: the squared working distance, or
for `dot` the product -2 p.y of the query's direction p with the working point y.
"""

import math
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Floats
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import LANES, load, magnitude, splat, to_double, total
from nearfar_engine.task import Task
from nearfar_engine.vectors.core.metrics import COSINE, DOT, MANHATTAN, length_of


class Transform(NamedTuple):
    metric: int
    centre: Doubles
    scale: float
    """The length of the working unit."""
    radius: float
    """No point is further from the centre than this, before scaling."""


def choose_transform(metric: int, vectors: Floats, task: Task) -> Transform:
    count, dim = vectors.shape
    origin = Transform(metric, np.zeros(dim), 1.0, math.inf)
    sums = task.part(0.5).map_rows(
        lambda rows: apply_transform(origin, vectors[rows]).sum(axis=0), count, dim
    )
    centred = origin._replace(centre=np.sum(sums, axis=0) / count)

    def measure(rows: slice) -> tuple[float, float]:
        points = apply_transform(centred, vectors[rows])
        radius = lengths(metric, points).max()
        # Manhattan codes lie on one grid, which has to span every coordinate.
        return (np.abs(points).max() if metric == MANHATTAN else radius), radius

    scale, radius = np.max(task.part(0.5).map_rows(measure, count, dim), axis=0).tolist()
    return centred._replace(scale=scale or 1.0, radius=radius)


def lengths(metric: int, points: Doubles) -> Doubles:
    sizes: Doubles = np.abs(points).sum(axis=1) if metric == MANHATTAN else np.sqrt(squares(points))
    return sizes


def squares(points: Doubles) -> Doubles:
    sums: Doubles = np.einsum("ij,ij->i", points, points)
    return sums


@helper
def transform_vector(transform: Transform, vector: Floats, point: Doubles) -> None:
    stretch = 1 / length_of(vector) if transform.metric == COSINE else 1.0
    centre, shrink = transform.centre, 1 / transform.scale
    for column in range(len(vector)):
        point[column] = (vector[column] * stretch - centre[column]) * shrink


@kernel
def _transform_all(transform: Transform, vectors: Floats, points: Doubles) -> None:
    for row in range(len(vectors)):
        transform_vector(transform, vectors[row], points[row])


def apply_transform(transform: Transform, vectors: Floats) -> Doubles:
    """Vectors in working coordinates."""
    points = np.empty(vectors.shape)
    _transform_all(transform, vectors, points)
    return points


@helper
def score_at(metric: int, distance: float, gain: float, shift: float) -> float:
    """The score that belongs to a distance. `gain` and `shift` come from the query's probe."""
    if metric in (DOT, COSINE):
        return (distance + shift) * gain
    return distance * abs(distance) * gain


@helper
def furthest_possible(transform: Transform, query: Floats) -> float:
    """The furthest that a point in the frame can be, by the triangle inequality."""
    if transform.metric == DOT:
        return math.nan
    stretch, centre = 1 / length_of(query) if transform.metric == COSINE else 1.0, transform.centre
    sums, whole = splat(0.0), len(query) - len(query) % LANES
    for at in range(0, whole, LANES):
        gaps = to_double(load(query, at)) * stretch - load(centre, at)
        sums += magnitude(gaps) if transform.metric == MANHATTAN else gaps * gaps
    apart = total(sums)
    for at in range(whole, len(query)):
        gap = query[at] * stretch - centre[at]
        apart += abs(gap) if transform.metric == MANHATTAN else gap * gap
    # With margins for this rounding and that of distances.
    bound: float = (apart if transform.metric == MANHATTAN else math.sqrt(apart)) + transform.radius
    bound *= 1 + 1e-9
    return min(bound * bound / 2 + 1e-11, 2.0) if transform.metric == COSINE else bound
