"""Working coordinates: a segment's rows, centred and scaled to about unit size.

A vector v becomes the point (v − centre) / scale, so that float32 neither overflows nor loses the
data to a large offset. Cosine vectors are first made unit length, after which their distance is
half the squared Euclidean one.

Bounds are stated on a *surrogate* s(q, x), which grows with the distance: the squared working
distance, or for `dot` the product −2⟨q, x⟩ of the query's direction q with the point x.
"""

import math
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Floats
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import LANES, load, magnitude, splat, to_double, total
from nearfar_engine.scoring.metrics import COSINE, DOT, MANHATTAN, length_of
from nearfar_engine.task import Task

OUTLIER_FACTOR = 8
"""An outlier lies this many times further from the centre than nine in ten rows do."""
_LARGEST_COORDINATE = 1e8
"""In working units, so that squared distances fit in float32."""


class Transform(NamedTuple):
    metric: int
    centre: Doubles
    scale: float
    """The length of the working unit."""
    radius: float
    """No row is further from the centre than this, before scaling."""


def choose_transform(
    metric: int, vectors: Floats, sample: Floats, task: Task
) -> tuple[Transform, Doubles]:
    """A transform that a few outliers cannot spoil, and every row's working length.

    The centre is the mean of the sample without its outliers. For Manhattan it is the median of
    each coordinate, which also keeps the zeros of sparse data at zero.
    """
    identity = Transform(metric, np.zeros(vectors.shape[1]), 1.0, math.inf)
    points = apply_transform(identity, sample)
    centre = np.median(points, axis=0)
    if metric != MANHATTAN:
        from_median = lengths(metric, points - centre)
        centre = points[from_median <= inlier_limit(from_median)].mean(axis=0)
    centred = identity._replace(centre=centre)

    def measure(rows: slice) -> Doubles:
        points = apply_transform(centred, vectors[rows])
        radii = lengths(metric, points)
        return np.stack([radii, np.abs(points).max(axis=1) if metric == MANHATTAN else radii])

    radii, extents = np.hstack(task.map_rows(measure, *vectors.shape))
    # Manhattan codes lie on one grid from −1 to 1, which so spans all coordinates but outliers'.
    scale = max(
        extents[extents <= inlier_limit(extents)].max(), extents.max() / _LARGEST_COORDINATE
    )
    transform = centred._replace(scale=float(scale) or 1.0, radius=float(radii.max()))
    return transform, radii / transform.scale


def inlier_limit(sizes: Doubles) -> float:
    """The largest size that would not count as an outlier among these. Zeros are left out."""
    return OUTLIER_FACTOR * float(np.quantile(sizes[sizes > 0], 0.9)) if sizes.any() else math.inf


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
def to_surrogate(metric: int, distance: float, gain: float, shift: float) -> float:
    """The surrogate that belongs to a distance. `gain` and `shift` belong to the prepared query."""
    if metric in (DOT, COSINE):
        return (distance + shift) * gain
    return distance * abs(distance) * gain


@helper
def to_distance(metric: int, surrogate: float, gain: float, shift: float) -> float:
    """The inverse of `to_surrogate`."""
    if metric in (DOT, COSINE):
        return surrogate / gain - shift
    return math.copysign(math.sqrt(abs(surrogate) / gain), surrogate)


@helper
def furthest_possible(transform: Transform, query: Floats) -> float:
    """The furthest that a row can be, by the triangle inequality."""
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
