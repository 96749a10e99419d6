"""The four metrics, and the one function that computes a reported distance."""

import math
from typing import Literal, get_args

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Longs
from nearfar_engine.kernels.deadline import has_passed
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import (
    LANES,
    Lanes,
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


def between_items(metric: int) -> int:
    """A product is no measure of how alike two items are, so `dot` uses the cosine for that."""
    return COSINE if metric == DOT else metric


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
        return cosine_distance(result, left_square, right_square)
    return 0.0 - result if metric == DOT else result


@helper
def cosine_distance(product: float, left_square: float, right_square: float) -> float:
    """From the dot product of two vectors, and that of each with itself."""
    # A zero vector, which a `dot` index may hold, has the cosine 0 with every vector.
    lengths = math.sqrt(left_square * right_square) or 1.0
    return min(max(1 - product / lengths, 0.0), 2.0)


@helper
def length_of(vector: Floats | Doubles) -> float:
    sums, whole = splat(0.0), len(vector) - len(vector) % LANES
    for at in range(0, whole, LANES):
        values = to_double(load(vector, at))
        sums += values * values
    square = total(sums)
    for at in range(whole, len(vector)):
        square += np.float64(vector[at]) ** 2
    return math.sqrt(square)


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


@kernel
def closest_examples(
    metric: int, examples: Floats, vectors: Floats, deadline: Doubles
) -> tuple[Longs, Doubles]:
    """For each row, the first of the examples that are closest to it, and their distance."""
    closest, least = np.zeros(len(vectors), np.int64), np.full(len(vectors), np.inf)
    for example in range(len(examples)):
        if has_passed(deadline):
            break
        for row in range(len(vectors)):
            found = distance(metric, examples, example, vectors, row)
            if found < least[row]:
                closest[row], least[row] = example, found
    return closest, least
