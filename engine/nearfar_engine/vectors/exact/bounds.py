"""The bounds that let a search skip cells, blocks and rows.

Each bounds a product of two vectors by the product of their lengths times a *cap* on the cosine
between them. With caps of 1 this is Cauchy-Schwarz and nothing is missed. In many dimensions
such cosines are almost always far smaller, so calibrated lower caps trade recall for speed.
"""

import math
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Ints
from nearfar_engine.kernels.jit import helper
from nearfar_engine.kernels.lanes import (
    LANES,
    Lanes,
    at_least,
    load,
    multiply_add,
    prefetch,
    store,
    to_float,
)
from nearfar_engine.vectors.core.metrics import DOT, MANHATTAN
from nearfar_engine.vectors.exact.codes import BIAS, ERROR, MIDDLE, STEP, TAIL, ScalarCodes
from nearfar_engine.vectors.exact.products import byte_distances, byte_products
from nearfar_engine.vectors.exact.queries import PreparedQueries
from nearfar_engine.vectors.ivf.partition import Partition
from nearfar_engine.vectors.ivf.transform import score_at


class CellBound(NamedTuple):
    """Rows at radius r from a centre score within base + curve r^2 +- (2 lever r + slack)."""

    base: float
    curve: float
    lever: float
    slack: float


class RowBound(NamedTuple):
    """How a row's integer sum and stored terms give its estimate, and the error of that."""

    base: float
    zero: float
    weight: float
    per_error: float
    per_tail: float
    slack: float


@helper
def scores_of(
    partition: Partition, prepared: PreparedQueries, query: int, distances: tuple[float, float]
) -> tuple[float, float]:
    own, metric = prepared.scalars[query], partition.transform.metric
    return (
        score_at(metric, distances[0], own.gain, own.shift),
        score_at(metric, distances[1], own.gain, own.shift),
    )


@helper
def _extent(partition: Partition, prepared: PreparedQueries, query: int, cell: int) -> float:
    """At least |query| + |point| for every point of the cell: the scale of rounding errors."""
    extent: float = (
        prepared.scalars[query].length + partition.cells[cell].length + partition.cells[cell].outer
    )
    return extent


@helper
def cell_bound(
    partition: Partition, prepared: PreparedQueries, query: int, cell: int, cap: float
) -> CellBound:
    """With a cap of 1, the squared triangle inequality; for `dot`, Cauchy-Schwarz."""
    base = np.float64(prepared.bases[query, cell])
    slack = (
        partition.rounding * _extent(partition, prepared, query, cell) ** 2
        + prepared.scalars[query].floor
    )
    if partition.transform.metric == DOT:
        return CellBound(base, 0.0, cap, slack)
    # An infinite slack opens the bound on its own, and must not meet a radius of zero.
    return CellBound(base, 1.0, cap * math.sqrt(min(max(base, 0.0) + slack, 1e60)), slack)


@helper
def may_overlap(bound: CellBound, inner: float, outer: float, scores: tuple[float, float]) -> bool:
    """Whether a row with a radius in [inner, outer] could have a score in `scores`."""
    base, curve, lever, slack = bound
    closest = min(max(lever, inner), outer) if curve else outer
    least = base + closest * (curve * closest - 2 * lever) - slack
    most = base + outer * (curve * outer + 2 * lever) + slack
    return least <= scores[1] and most >= scores[0]


@helper
def row_bound(
    partition: Partition, prepared: PreparedQueries, query: int, cell: int, cap: float
) -> RowBound:
    own, extent = prepared.scalars[query], _extent(partition, prepared, query, cell)
    if partition.transform.metric == MANHATTAN:
        slack = cap * own.error + partition.rounding * extent + own.floor
        return RowBound(own.offset, 0.0, 1.0, cap, 0.0, slack)
    # p.u differs from its estimate by (quantised p).(u's error) + (p's error).u + the tails.
    slack = 2 * cap * own.error * partition.cells[cell].outer + partition.rounding * extent**2
    zero, weight = own.offset * MIDDLE, -2 * own.step
    base = np.float64(prepared.bases[query, cell])
    return RowBound(base, zero, weight, 2 * cap * own.head, 2 * cap * own.tail, slack + own.floor)


@helper
def row_scores(partition: Partition, scores: tuple[float, float]) -> tuple[float, float]:
    """Scores in the units of `estimate_block`, which for Manhattan are not squared."""
    if partition.transform.metric != MANHATTAN:
        return scores
    return math.sqrt(max(scores[0], 0.0)), math.sqrt(max(scores[1], 0.0))


@helper
def multiply(
    partition: Partition, codes: ScalarCodes, first: int, last: int, weights: Ints, sums: Ints
) -> None:
    """Their terms are fetched meanwhile: that run is too short for the hardware to notice."""
    for block in range(first, last):
        for term in range(4):
            prefetch(codes.terms, (4 * block + term) * LANES)
        if partition.transform.metric == MANHATTAN:
            products = byte_distances(codes.words, block, weights)
        else:
            products = byte_products(codes.words, block, weights)
        store(sums, (block - first) * LANES, products)


@helper
def estimate_block(
    bound: RowBound, codes: ScalarCodes, block: int, sums: Lanes
) -> tuple[Lanes, Lanes]:
    """The estimated scores of a block's rows, and how far off each can be."""
    terms, at = codes.terms, block * 4 * LANES
    products = (to_float(sums) - bound.zero) * bound.weight * load(terms, at + STEP * LANES)
    errors = load(terms, at + ERROR * LANES) * bound.per_error + bound.slack
    return (
        load(terms, at + BIAS * LANES) + bound.base + products,
        load(terms, at + TAIL * LANES) * bound.per_tail + errors,
    )


@helper
def candidate_blocks(
    bound: RowBound,
    codes: ScalarCodes,
    blocks: range,
    sums: Ints,
    sign: float,
    least: float,
    found: Ints,
) -> int:
    """List the blocks in which some row's error, less sign * its estimate, is at least `least`.

    This is one side of `estimate_block`, in fewer operations and with no branch.
    """
    terms, count = codes.terms, 0
    limit, weight = least + sign * bound.base - bound.slack, -sign * bound.weight
    for block in blocks:
        at = block * 4 * LANES
        optimistic_bounds = load(terms, at + BIAS * LANES) * -sign
        optimistic_bounds = multiply_add(
            load(terms, at + ERROR * LANES), bound.per_error, optimistic_bounds
        )
        optimistic_bounds = multiply_add(
            load(terms, at + TAIL * LANES), bound.per_tail, optimistic_bounds
        )
        levels = to_float(load(sums, (block - blocks.start) * LANES)) - bound.zero
        optimistic_bounds = multiply_add(
            levels, load(terms, at + STEP * LANES) * weight, optimistic_bounds
        )
        found[np.uint64(count)] = block
        count += at_least(optimistic_bounds, limit) != 0
    return count
