"""The proven bounds that let a search skip cells, blocks and rows.

With q the query, c a cell's centre and r = x − c a row's residual,

    score(q, x) = score(q, c) + |r|² − 2⟨q − c, r⟩,   or for `dot`   score(q, c) − 2⟨q, r⟩.

A cell or a block knows only |r|, and bounds the product by Cauchy-Schwarz. A row's codes give
the product with most of r, and Cauchy-Schwarz bounds what they leave out. Every bound also has a
*slack* for float32 rounding.
"""

import math
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Ints
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.jit import helper
from nearfar_engine.kernels.lanes import LANES, Lanes, at_least, load, multiply_add, to_float
from nearfar_engine.vectors.core.metrics import DOT, MANHATTAN
from nearfar_engine.vectors.core.topk import SearchParams, TopK, window
from nearfar_engine.vectors.exact.codes import BIAS, ERROR, MIDDLE, STEP, TRAILING, ScalarCodes
from nearfar_engine.vectors.exact.queries import PreparedQueries
from nearfar_engine.vectors.ivf.partition import Partition
from nearfar_engine.vectors.ivf.transform import score_at

Scores = tuple[float, float]
"""The least and the greatest score of a range."""


class CellBound(NamedTuple):
    """Rows at radius r score within base + curvature r² ± (2 slope r + slack)."""

    base: float
    curvature: float
    slope: float
    slack: float


class RowBound(NamedTuple):
    """A row scores within base + bias + (sum − zero) · weight · step
    ± (per_error · error + per_trailing · trailing + slack), by its integer sum and its terms."""

    base: float
    zero: float
    weight: float
    per_error: float
    per_trailing: float
    slack: float


@helper
def scores_of(prepared: PreparedQueries, metric: int, query: int, distances: Scores) -> Scores:
    own = prepared.scalars[query]
    return (
        score_at(metric, distances[0], own.gain, own.shift),
        score_at(metric, distances[1], own.gain, own.shift),
    )


@helper
def open_scores(
    prepared: PreparedQueries, metric: int, topk: TopK, params: SearchParams, query: int
) -> Scores:
    """The scores at which a row could still become a hit. For Manhattan they are not squared,
    unlike those of `CellBound`."""
    low, high = scores_of(prepared, metric, query, window(topk, params, query))
    if metric != MANHATTAN:
        return low, high
    return math.sqrt(max(low, 0.0)), math.sqrt(max(high, 0.0))


@helper
def _point_length(partition: Partition, cell: int) -> float:
    """At least the length of every point of the cell."""
    length: float = np.float64(partition.cells[cell].length) + partition.cells[cell].outer
    return length


@helper
def cell_bound(partition: Partition, prepared: PreparedQueries, query: int, cell: int) -> CellBound:
    """The squared triangle inequality; for `dot`, whose query has unit length, Cauchy-Schwarz."""
    own, to_centre = prepared.scalars[query], np.float64(prepared.to_centres[query, cell])
    metric, rounding = partition.transform.metric, partition.pca.rounding
    if metric == DOT:
        # The score is linear in the point, so its rounding is too.
        slack = 4 * rounding * _point_length(partition, cell) + own.floor
        return CellBound(-2 * to_centre, 0.0, 1.0, slack)
    base = own.length**2 + np.float64(partition.cells[cell].length) ** 2 - 2 * to_centre
    if metric == MANHATTAN:
        base = to_centre**2
    slack = rounding * (own.length + _point_length(partition, cell)) ** 2 + own.floor
    # An infinite slack opens the bound on its own, and must not meet a radius of zero.
    return CellBound(base, 1.0, math.sqrt(min(max(base, 0.0) + slack, 1e60)), slack)


@helper
def _may_overlap(bound: CellBound, inner: float, outer: float, scores: Scores) -> bool:
    """Whether a row with a radius in [inner, outer] could have a score in `scores`."""
    base, curvature, slope, slack = bound
    closest = min(max(slope, inner), outer) if curvature else outer
    least = base + closest * (curvature * closest - 2 * slope) - slack
    most = base + outer * (curvature * outer + 2 * slope) + slack
    return least <= scores[1] and most >= scores[0]


@helper
def unpruned_blocks(partition: Partition, cell: int, bound: CellBound, scores: Scores) -> range:
    """The run of a cell's blocks that could hold a row with a score in `scores`."""
    own, radii = partition.cells[cell], partition.block_radii
    first = last = wide(own.first)
    if _may_overlap(bound, own.inner, own.outer, scores):
        last = wide(own.last)
    while first < last and not _may_overlap(bound, radii[first, 0], radii[first, 1], scores):
        first += 1
    while first < last and not _may_overlap(bound, radii[last - 1, 0], radii[last - 1, 1], scores):
        last -= 1
    return range(first, last)


@helper
def row_bound(partition: Partition, prepared: PreparedQueries, query: int, cell: int) -> RowBound:
    own = prepared.scalars[query]
    if partition.transform.metric == MANHATTAN:
        rounding = partition.pca.rounding * (own.length + _point_length(partition, cell))
        return RowBound(own.offset, 0.0, 1.0, 1.0, 0.0, own.error + rounding + own.floor)
    # ⟨q, r⟩ − its estimate = ⟨quantised q, r's error⟩ + ⟨q's error, r⟩ + the trailing product.
    base, _, _, slack = cell_bound(partition, prepared, query, cell)
    slack += 2 * own.error * partition.cells[cell].outer
    zero, weight = own.offset * MIDDLE, -2 * own.step
    return RowBound(base, zero, weight, 2 * own.leading, 2 * own.trailing, slack)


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
        load(terms, at + TRAILING * LANES) * bound.per_trailing + errors,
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
        best = load(terms, at + BIAS * LANES) * -sign
        best = multiply_add(load(terms, at + ERROR * LANES), bound.per_error, best)
        best = multiply_add(load(terms, at + TRAILING * LANES), bound.per_trailing, best)
        levels = to_float(load(sums, (block - blocks.start) * LANES)) - bound.zero
        best = multiply_add(levels, load(terms, at + STEP * LANES) * weight, best)
        found[np.uint64(count)] = block
        count += at_least(best, limit) != 0
    return count
