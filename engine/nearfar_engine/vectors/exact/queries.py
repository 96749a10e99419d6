"""A query made ready for one segment: placed in its frame, quantised, and set against its cells."""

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
from nearfar_engine.vectors.core.metrics import COSINE, DOT, MANHATTAN, length_of
from nearfar_engine.vectors.exact.codes import LEAST_STEP, LEVELS, ZERO
from nearfar_engine.vectors.exact.products import RUN
from nearfar_engine.vectors.exact.turn import Turn
from nearfar_engine.vectors.ivf.partition import Partition
from nearfar_engine.vectors.ivf.pca import STRIDE
from nearfar_engine.vectors.ivf.transform import Transform, transform_vector

SCALARS = np.dtype(
    [
        ("gain", np.float64),  # with `shift`, turns a distance into a score
        ("shift", np.float64),
        ("floor", np.float64),  # the absolute error of every score; infinite if none can be trusted
        ("length", np.float64),  # of the working point
        ("head", np.float64),  # at least the length of the quantised head
        ("tail", np.float64),
        ("step", np.float64),
        ("error", np.float64),  # the length of what quantisation lost
        ("offset", np.float64),  # the sum of the weights; in L1, how far outside the grid it lies
    ]
)

_FLOAT32_FLOOR = 1e-30
_FLOAT64_ERROR = 1e-11
"""Of a reported product or cosine, relative to the vectors' lengths, at the largest dimension."""
_OUT_OF_RANGE = 1e9
"""A query this many working units away could overflow float32 scores."""


class PreparedQueries(NamedTuple):
    scalars: Array
    """One `SCALARS` record a query."""
    weights: Ints
    """[query, word]: the quantised head, four bytes a word."""
    rests: Floats
    """[query, coordinate]: after a turn, the tail over its length."""
    bases: Floats
    """[query, cell]: the score of the cell's centre."""


@kernel
def prepare_queries(partition: Partition, turn: Turn, queries: Floats) -> PreparedQueries:
    metric, basis, centres = partition.transform.metric, partition.basis, partition.centres
    scalars = np.empty(len(queries), SCALARS)
    weights = np.empty((len(queries), turn.lead // 4), np.int32)
    rests = np.zeros((len(queries), turn.rest), np.float32)
    bases = np.empty((len(queries), len(centres)), np.float32)
    exact = np.empty(queries.shape[1])
    scratch = np.zeros((3, basis.shape[1]), np.float32)
    point, head = scratch[0], scratch[min(len(basis), 1), : centres.shape[1]]
    turned = scratch[2]
    coded = turned[: turn.lead] if turn.rest else head
    for query in range(len(queries)):
        own = scalars[query]
        _locate(partition.transform, queries[query], exact, point, own)
        for axis in range(len(basis)):
            head[axis] = product(basis[axis], point)
        own.head, own.tail = own.length, 0.0
        if len(basis):
            own.head = length_of(head)
            # A subnormal point rounds so coarsely that its head can come out the longer.
            own.tail = math.sqrt(max(own.length**2 * (1 + partition.rounding) - own.head**2, 0.0))
        if turn.rest:
            _turn(turn, point, turned, rests[query], own)
        if metric == MANHATTAN:
            _snap_to_grid(head, weights[query], own)
        else:
            _quantise(coded, weights[query], own)
            own.error += turn.error * own.length
            own.head += own.error
        for cell in range(len(centres)):
            if metric == MANHATTAN:
                base = _gap(centres[cell], partition.cells[cell].step, head) ** 2
            else:
                base = -2 * partition.cells[cell].step * product(centres[cell], head)
                if metric != DOT:
                    base += own.length**2 + np.float64(partition.cells[cell].length) ** 2
            bases[query, cell] = base
    return PreparedQueries(scalars, weights, rests, bases)


@helper
def _locate(
    transform: Transform, vector: Floats, exact: Doubles, point: Floats, own: Record
) -> None:
    """Fill in the working point, and what it takes to compare scores with distances."""
    own.shift, own.floor = 0.0, _FLOAT32_FLOOR
    if transform.metric == DOT:
        size = length_of(vector) or 1.0
        for column in range(len(vector)):
            exact[column] = vector[column] / size
            own.shift += vector[column] * transform.centre[column]
        own.gain = 2 / (size * transform.scale)
        own.floor += _FLOAT64_ERROR * (1 + length_of(transform.centre) / transform.scale)
    else:
        transform_vector(transform, vector, exact)
        own.gain = (2 if transform.metric == COSINE else 1) / transform.scale**2
        if transform.metric == COSINE:
            own.floor += _FLOAT64_ERROR * own.gain
    own.length = length_of(exact)
    used = len(exact)
    if own.length > _OUT_OF_RANGE:
        used, own.length, own.floor = 0, 0.0, math.inf
    for column in range(used):
        point[column] = exact[column]
    for column in range(used, len(point)):
        point[column] = 0


@helper
def _turn(turn: Turn, point: Floats, turned: Floats, rest: Floats, own: Record) -> None:
    for axis in range(len(turn.directions)):
        turned[axis] = product(turn.directions[axis], point)
    own.head = length_of(turned[: turn.lead])
    own.tail = max(length_of(turned[turn.lead :]), LEAST_STEP)
    for column in range(len(rest)):
        rest[column] = turned[turn.lead + column] / own.tail


@helper
def _narrow_step(head: Floats) -> float:
    """A step with which no half of a lane overflows 16 bits, whatever the codes.

    A half takes every other pair of a run's coordinates. Their weights of one sign add up, each
    rounded by up to a half, and meet codes of up to 63.
    """
    most = 0.0
    for first in range(0, len(head), 4 * RUN):
        for half in (first, first + 2):
            signed = unsigned = 0.0
            for at in range(half, min(half + 4 * RUN, len(head)), 4):
                a, b = np.float64(element(head, at)), np.float64(element(head, at + 1))
                signed, unsigned = signed + (a + b), unsigned + (abs(a) + abs(b))
            most = max(most, (unsigned + abs(signed)) / 2)
    return most / (2**15 // 63 - RUN)


@helper
def _quantise(head: Floats, weights: Ints, own: Record) -> None:
    largest = np.float32(0)
    for value in head:
        largest = max(largest, abs(value))
    step = max(
        np.float64(largest) / LEVELS, _narrow_step(head) if SUMS_ARE_NARROW else 0, LEAST_STEP
    )
    levels, per_step, lost, offset = weights.view(np.int8), 1 / step, 0.0, 0
    for column in range(len(head)):
        level = math.floor(head[column] * per_step + 0.5)
        levels[column] = level
        lost += (head[column] - level * step) ** 2
        offset += level
    own.step, own.error, own.offset = step, math.sqrt(lost), offset


@helper
def _snap_to_grid(point: Floats, weights: Ints, own: Record) -> None:
    """Rows lie in [-1, 1], so a coordinate beyond adds the same amount to every distance."""
    levels = weights.view(np.uint8)
    own.length = own.error = own.offset = 0.0
    for column in range(len(point)):
        inside = min(max(np.float64(point[column]), -1.0), 1.0)
        level = math.floor(inside * LEVELS + 0.5)
        levels[column] = level + ZERO
        own.length += abs(point[column])
        own.error += abs(inside - level / LEVELS)
        own.offset += abs(point[column] - inside)


@helper
def product(left: Array, right: Floats) -> float:
    even = odd = splat(np.float32(0))
    for at in range(0, len(left), STRIDE):
        even = multiply_add(to_float(load(left, at)), load(right, at), even)
        odd = multiply_add(to_float(load(left, at + LANES)), load(right, at + LANES), odd)
    return np.float64(total(even + odd))


@helper
def _gap(left: Array, step: float, right: Floats) -> float:
    even = odd = splat(np.float32(0))
    for at in range(0, len(left), STRIDE):
        even += magnitude(to_float(load(left, at)) * step - load(right, at))
        odd += magnitude(to_float(load(left, at + LANES)) * step - load(right, at + LANES))
    return np.float64(total(even + odd))
