"""The four metrics, and the one function that computes a reported distance."""

import math
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from nearfar_engine.arrays import Array, Doubles, Floats
from nearfar_engine.errors import InvalidInputError
from nearfar_engine.kernels.jit import bare_kernel, helper, kernel
from nearfar_engine.kernels.lanes import (
    LANES,
    Lanes,
    at_most,
    element,
    load,
    magnitude,
    prefetch,
    splat,
    to_double,
    total,
)

Metric = Literal["euclidean", "cosine", "dot", "manhattan"]
METRICS: tuple[Metric, ...] = get_args(Metric)
EUCLIDEAN, COSINE, DOT, MANHATTAN = range(4)
"""Kernels know a metric by its position in `METRICS`."""

MAX_DIM = 65_536
"""Up to here, a sum of byte products fits in 32 bits."""

_FLOAT32, _LARGEST = np.dtype(np.float32), float(np.finfo(np.float32).max)


def as_matrix(values: ArrayLike, metric: Metric, name: str, dim: int | None = None) -> Floats:
    """Check vectors and give them the one form that kernels take."""
    matrix = np.asarray(values)
    if matrix.ndim != 2 or not 1 <= matrix.shape[1] <= MAX_DIM:
        raise InvalidInputError(
            f"{name}: expected rows of 1 to {MAX_DIM} values, got shape {matrix.shape}"
        )
    if dim is not None and matrix.shape[1] != dim:
        raise InvalidInputError(f"{name}: expected {dim} values a row, got {matrix.shape[1]}")
    return check_finite(matrix, name, refuse_zero=metric == "cosine")


def check_finite(matrix: Array, name: str, refuse_zero: bool = False) -> Floats:
    if matrix.dtype != _FLOAT32 or not matrix.flags.carray:
        with np.errstate(over="ignore", invalid="ignore"):
            matrix = matrix.astype(np.float32, order="C")
    if (row := _first_unusable(matrix, refuse_zero)) >= 0:
        if not matrix[row].any():
            raise InvalidInputError(f"{name}: row {row} is all zeros, so it has no cosine distance")
        column = np.isfinite(matrix[row]).argmin()
        raise InvalidInputError(
            f"{name}: row {row}, column {column} is not finite as float32; "
            "values must lie within ±3.4e38"
        )
    return matrix


@bare_kernel
def _first_unusable(matrix: Floats, refuse_zero: bool) -> int:
    count, dim = matrix.shape
    whole, every_lane = dim - dim % LANES, (1 << LANES) - 1
    for row in range(count):
        finite = zero = every_lane
        for at in range(row * dim, row * dim + whole, LANES):
            sizes = magnitude(load(matrix, at))
            finite &= at_most(sizes, _LARGEST)
            zero &= at_most(sizes, 0)
        for column in range(whole, dim):
            finite *= abs(matrix[row, column]) <= _LARGEST
            zero *= matrix[row, column] == 0
        if finite != every_lane or (refuse_zero and zero == every_lane):
            return row
    return -1


@helper
def _doubles(matrix: Floats, offset: int) -> Lanes:
    return to_double(load(matrix, offset))


@helper
def distance(metric: int, queries: Floats, query: int, vectors: Floats, row: int) -> float:
    """The distance in float64, summed in a fixed order: a pair always gives the same bits."""
    dim = vectors.shape[1]
    whole, left, right = dim - dim % LANES, query * dim, row * dim
    sums = left_squares = right_squares = splat(0.0)
    if metric == EUCLIDEAN:
        for at in range(0, whole, LANES):
            gap = _doubles(queries, left + at) - _doubles(vectors, right + at)
            sums += gap * gap
    elif metric == MANHATTAN:
        for at in range(0, whole, LANES):
            sums += magnitude(_doubles(queries, left + at) - _doubles(vectors, right + at))
    else:
        for at in range(0, whole, LANES):
            q, x = _doubles(queries, left + at), _doubles(vectors, right + at)
            sums += q * x
            if metric == COSINE:
                left_squares += q * q
                right_squares += x * x

    result: float = total(sums)
    left_square, right_square = total(left_squares), total(right_squares)
    for at in range(whole, dim):
        u, v = np.float64(element(queries, left + at)), np.float64(element(vectors, right + at))
        result += (
            (u - v) ** 2 if metric == EUCLIDEAN else abs(u - v) if metric == MANHATTAN else u * v
        )
        left_square += u * u
        right_square += v * v

    if metric == EUCLIDEAN:
        return math.sqrt(result)
    if metric == COSINE:
        return min(max(1 - result / math.sqrt(left_square * right_square), 0.0), 2.0)
    return 0.0 - result if metric == DOT else result


@helper
def prefetch_row(vectors: Floats, row: int) -> None:
    """Ask for the start of a row; the hardware's own prefetcher follows from there."""
    dim = vectors.shape[1]
    for at in range(0, min(dim, 64 * LANES), LANES):
        prefetch(vectors, row * dim + at)


@kernel
def all_distances(metric: int, queries: Floats, vectors: Floats) -> Doubles:
    """[query, row]"""
    found = np.empty((len(queries), len(vectors)))
    for query in range(len(queries)):
        for row in range(len(vectors)):
            found[query, row] = distance(metric, queries, query, vectors, row)
    return found
