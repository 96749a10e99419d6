"""Checks vectors, and converts them to the contiguous float32 that kernels take."""

import numpy as np
from numpy.typing import ArrayLike

from nearfar_engine.arrays import Array, Floats
from nearfar_engine.errors import InvalidInputError
from nearfar_engine.kernels.jit import bare_kernel
from nearfar_engine.kernels.lanes import LANES, at_most, load, magnitude
from nearfar_engine.scoring.metrics import Metric

MAX_DIM = 65_536
"""Up to here, a sum of byte products fits in 32 bits."""

_FLOAT32, _LARGEST = np.dtype(np.float32), float(np.finfo(np.float32).max)


def as_matrix(values: ArrayLike, metric: Metric, name: str, dim: int | None = None) -> Floats:
    matrix = np.asarray(values)
    if matrix.ndim != 2 or not 1 <= matrix.shape[1] <= MAX_DIM:
        raise InvalidInputError(
            f"{name}: expected rows of 1 to {MAX_DIM} values, got shape {matrix.shape}"
        )
    if dim is not None and matrix.shape[1] != dim:
        raise InvalidInputError(f"{name}: expected {dim} values per row, got {matrix.shape[1]}")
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
