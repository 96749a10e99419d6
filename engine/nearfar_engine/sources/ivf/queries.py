"""Queries prepared for one segment: transformed, rotated, quantised and compared with its cells."""

import math
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Doubles, Floats, Ints, Record
from nearfar_engine.kernels.bytewise import SUMS_ARE_NARROW
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import (
    LANES,
    element,
    load,
    magnitude,
    multiply_add,
    splat,
    to_float,
    total,
)
from nearfar_engine.scoring.metrics import COSINE, DOT, MANHATTAN, length_of
from nearfar_engine.sources.ivf.codes import LEAST_STEP, LEVELS, RUN, ZERO
from nearfar_engine.sources.ivf.partition import Partition
from nearfar_engine.sources.ivf.pca import STRIDE
from nearfar_engine.sources.ivf.transform import Transform, transform_vector

SCALARS = np.dtype(
    [
        ("gain", np.float64),  # with `shift`, turns a distance into a surrogate
        ("shift", np.float64),
        ("floor", np.float64),  # the absolute error of every surrogate; infinite if unbounded
        ("length", np.float64),  # of the point
        ("leading", np.float64),  # at least the length of its quantised leading part
        ("trailing", np.float64),  # at least the length of its trailing part
        ("step", np.float64),  # the unit of the weights
        ("error", np.float64),  # the length of what quantisation lost
        ("offset", np.float64),  # the sum of the weights; in L1, how far outside the grid it lies
    ]
)

_FLOAT32_FLOOR = 1e-30
_FLOAT64_ERROR = 1e-11
"""Of a reported product or cosine, relative to the vectors' lengths, at the largest dimension."""
_OUT_OF_RANGE = 1e9
"""A query this many working units away could overflow float32 surrogates."""


class PreparedQueries(NamedTuple):
    scalars: Array
    """One `SCALARS` record a query."""
    points: Floats
    """[query, dimension], in working coordinates after the PCA rotation."""
    weights: Ints
    """[query, word]: the quantised leading dimensions, four bytes a word."""
    to_centres: Floats
    """[query, cell]: the product with the cell's centre; for Manhattan, the distance to it."""


@kernel
def prepare_queries(partition: Partition, queries: Floats) -> PreparedQueries:
    metric, pca, centres = partition.transform.metric, partition.pca, partition.centres
    prepared = PreparedQueries(
        np.empty(len(queries), SCALARS),
        np.zeros((len(queries), pca.directions.shape[1]), np.float32),
        np.empty((len(queries), centres.shape[1] // 4), np.int32),
        np.empty((len(queries), len(centres)), np.float32),
    )
    in_float64 = np.empty(queries.shape[1])
    unrotated = np.zeros(pca.directions.shape[1], np.float32)
    for query in range(len(queries)):
        scalars, point = prepared.scalars[query], prepared.points[query]
        leading, is_rotated = point[: centres.shape[1]], len(pca.directions) > 0
        transformed = unrotated if is_rotated else point
        transform_query(partition.transform, queries[query], in_float64, transformed, scalars)
        scalars.leading, scalars.trailing = scalars.length, 0.0
        if is_rotated:
            for axis in range(len(pca.directions)):
                point[axis] = product(pca.directions[axis], unrotated)
            scalars.leading = length_of(leading)
            # A subnormal point rounds so coarsely that its leading part can come out the longer.
            scalars.trailing = math.sqrt(
                max(scalars.length**2 * (1 + pca.rounding) - scalars.leading**2, 0.0)
            )
        if metric == MANHATTAN:
            _snap_to_grid(leading, prepared.weights[query], scalars)
        else:
            scalars.step, scalars.error, scalars.offset = quantise(leading, prepared.weights[query])
            scalars.leading += scalars.error
        for cell in range(len(centres)):
            step = partition.cells[cell].step
            if metric == MANHATTAN:
                prepared.to_centres[query, cell] = _l1_distance(centres[cell], step, leading)
            else:
                prepared.to_centres[query, cell] = step * product(centres[cell], leading)
    return prepared


@helper
def transform_query(
    transform: Transform, vector: Floats, in_float64: Doubles, point: Floats, scalars: Record
) -> None:
    """Fill in the working point, and what it takes to compare surrogates with distances."""
    scalars.shift, scalars.floor = 0.0, _FLOAT32_FLOOR
    if transform.metric == DOT:
        size = length_of(vector) or 1.0
        for column in range(len(vector)):
            in_float64[column] = vector[column] / size
            scalars.shift += vector[column] * transform.centre[column]
        scalars.gain = 2 / (size * transform.scale)
        scalars.floor += _FLOAT64_ERROR * length_of(transform.centre) / transform.scale
    else:
        transform_vector(transform, vector, in_float64)
        scalars.gain = (2 if transform.metric == COSINE else 1) / transform.scale**2
        if transform.metric == COSINE:
            scalars.floor += _FLOAT64_ERROR * scalars.gain
    scalars.length = length_of(in_float64)
    is_in_range = scalars.length <= _OUT_OF_RANGE
    if not is_in_range:
        scalars.length, scalars.floor = 0.0, math.inf
    for column in range(len(vector)):
        point[column] = in_float64[column] if is_in_range else 0.0


@helper
def _narrow_step(point: Floats) -> float:
    """A step with which no half of a lane overflows 16 bits, whatever the codes.

    A half takes every other pair of a run's coordinates. Their weights of one sign add up, each
    rounded by up to a half, and meet codes of up to 63.
    """
    most = 0.0
    for first in range(0, len(point), 4 * RUN):
        for half in (first, first + 2):
            signed = unsigned = 0.0
            for at in range(half, min(half + 4 * RUN, len(point)), 4):
                a, b = np.float64(element(point, at)), np.float64(element(point, at + 1))
                signed, unsigned = signed + (a + b), unsigned + (abs(a) + abs(b))
            most = max(most, (unsigned + abs(signed)) / 2)
    return most / (2**15 // 63 - RUN)


@helper
def quantise(point: Floats, weights: Ints) -> tuple[float, float, int]:
    """Round to signed bytes. Gives their unit, the length of what was lost, and their sum."""
    largest = np.float32(0)
    for value in point:
        largest = max(largest, abs(value))
    step = max(
        np.float64(largest) / LEVELS, _narrow_step(point) if SUMS_ARE_NARROW else 0, LEAST_STEP
    )
    levels, per_step, lost, offset = weights.view(np.int8), 1 / step, 0.0, 0
    for column in range(len(point)):
        level = math.floor(point[column] * per_step + 0.5)
        levels[column] = level
        lost += (point[column] - level * step) ** 2
        offset += level
    return step, math.sqrt(lost), offset


@helper
def _snap_to_grid(point: Floats, weights: Ints, scalars: Record) -> None:
    """Codes lie in [-1, 1], so a coordinate beyond adds the same amount to every distance."""
    levels = weights.view(np.uint8)
    scalars.length = scalars.error = scalars.offset = 0.0
    for column in range(len(point)):
        inside = min(max(np.float64(point[column]), -1.0), 1.0)
        level = math.floor(inside * LEVELS + 0.5)
        levels[column] = level + ZERO
        scalars.length += abs(point[column])
        scalars.error += abs(inside - level / LEVELS)
        scalars.offset += abs(point[column] - inside)


@helper
def product(left: Array, right: Floats) -> float:
    even = odd = splat(np.float32(0))
    for at in range(0, len(left), STRIDE):
        even = multiply_add(to_float(load(left, at)), load(right, at), even)
        odd = multiply_add(to_float(load(left, at + LANES)), load(right, at + LANES), odd)
    return np.float64(total(even + odd))


@helper
def _l1_distance(left: Array, step: float, right: Floats) -> float:
    even = odd = splat(np.float32(0))
    for at in range(0, len(left), STRIDE):
        even += magnitude(to_float(load(left, at)) * step - load(right, at))
        odd += magnitude(to_float(load(left, at + LANES)) * step - load(right, at + LANES))
    return np.float64(total(even + odd))
