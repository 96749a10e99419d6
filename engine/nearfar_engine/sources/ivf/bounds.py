"""The proven bounds that let a search skip cells, blocks and rows.

With q the query, c a cell's centre and r = x − c a row's residual,

    s(q, x) = s(q, c) + |r|² − 2⟨q − c, r⟩,   or for `dot`   s(q, c) − 2⟨q, r⟩.

A cell or a block knows only |r|, and bounds the product by Cauchy-Schwarz. A row's codes give
the product with most of r, and Cauchy-Schwarz bounds what they leave out. Every bound also has a
*slack* for float32 rounding.
"""

import math
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Record
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.jit import helper
from nearfar_engine.kernels.lanes import LANES, Lanes, load, multiply_add, splat, to_float
from nearfar_engine.scoring.boosts import Span, boost_span
from nearfar_engine.scoring.metrics import DOT, MANHATTAN
from nearfar_engine.scoring.rerank import Search, window
from nearfar_engine.sources.ivf.codes import (
    BIAS,
    ERROR,
    LEVELS,
    MIDDLE,
    STEP,
    TRAILING,
    ScalarCodes,
)
from nearfar_engine.sources.ivf.partition import Partition
from nearfar_engine.sources.ivf.queries import PreparedQueries, product
from nearfar_engine.sources.ivf.transform import to_distance, to_surrogate

_TYPICAL_COSINE = 0.1
"""Between a query and the residual of a true hit."""


class Context(NamedTuple):
    search: Search
    partition: Partition
    prepared: PreparedQueries
    listed_boosts: Doubles
    """The least and the greatest boost that a listed candidate can have."""


@helper
def boosts_in_cell(context: Context, cell: int) -> Span:
    return boost_span(context.search.boosts, 1 + cell)


@helper
def boosts_in_block(context: Context, block: int) -> Span:
    return boost_span(context.search.boosts, 1 + len(context.partition.cells) + block)


@helper
def as_surrogates(context: Context, example: int, distances: Span) -> Span:
    scalars, metric = context.prepared.scalars[example], context.search.metric
    low = to_surrogate(metric, distances[0], scalars.gain, scalars.shift)
    return low, to_surrogate(metric, distances[1], scalars.gain, scalars.shift)


@helper
def code_window(context: Context, query: int, boosts: Span) -> Span:
    """The `window` in the unit of the codes. That is the surrogate; but for Manhattan it is the
    plain distance, whereas the bounds of cells are on its square."""
    low, high = as_surrogates(context, query, window(context.search, query, boosts))
    if context.search.metric != MANHATTAN:
        return low, high
    return math.sqrt(max(low, 0.0)), math.sqrt(max(high, 0.0))


@helper
def list_window(context: Context, query: int) -> Span:
    """The `code_window` that holds for all listed candidates."""
    return code_window(context, query, (context.listed_boosts[0], context.listed_boosts[1]))


@helper
def threshold(context: Context, span: Span) -> float:
    """The optimistic bound that a row needs in order to lie within `span`.

    A row's *optimistic bound* is the best surrogate that it could have, signed so that more is
    better.
    """
    return -span[1] if context.search.params.sign > 0 else span[0]


class CellBound(NamedTuple):
    """Rows at radius r lie within base + curvature r² ± (2 slope r + slack)."""

    base: float
    curvature: float
    slope: float
    slack: float


class RowBound(NamedTuple):
    """A row lies within base + bias + (sum − zero) · weight · step
    ± (per_error · error + per_trailing · trailing + slack), by its integer sum and its terms."""

    base: float
    zero: float
    weight: float
    per_error: float
    per_trailing: float
    slack: float


@helper
def _point_length(cell: Record) -> float:
    """At least the length of every point of the cell."""
    return float(np.float64(cell.length) + cell.outer)


@helper
def cell_bound(context: Context, query: int, cell: int) -> CellBound:
    """The squared triangle inequality; for `dot`, whose query has unit length, Cauchy-Schwarz."""
    partition, prepared, metric = context.partition, context.prepared, context.search.metric
    scalars, to_centre = prepared.scalars[query], np.float64(prepared.to_centres[query, cell])
    rounding, point_length = partition.pca.rounding, _point_length(partition.cells[cell])
    if metric == DOT:
        # The surrogate is linear in the point, so its rounding is too.
        return CellBound(-2 * to_centre, 0.0, 1.0, 4 * rounding * point_length + scalars.floor)
    base = scalars.length**2 + np.float64(partition.cells[cell].length) ** 2 - 2 * to_centre
    if metric == MANHATTAN:
        base = to_centre**2
    slack = rounding * (scalars.length + point_length) ** 2 + scalars.floor
    # An infinite slack opens the bound on its own, and must not meet a radius of zero.
    return CellBound(base, 1.0, math.sqrt(min(max(base, 0.0) + slack, 1e60)), slack)


@helper
def _may_overlap(bound: CellBound, inner: float, outer: float, span: Span) -> bool:
    """Whether a row with a radius in [inner, outer] could lie in `span`."""
    base, curvature, slope, slack = bound
    closest = min(max(slope, inner), outer) if curvature else outer
    least = base + closest * (curvature * closest - 2 * slope) - slack
    most = base + outer * (curvature * outer + 2 * slope) + slack
    return least <= span[1] and most >= span[0]


@helper
def unpruned_blocks(
    context: Context, example: int, cell: int, span: Span, by_boosts: bool = False
) -> range:
    """The run of a cell's blocks that could hold a row within `span`. With `by_boosts`, for a
    query with one example, each block is tested against the window that its own boosts leave."""
    record, radii = context.partition.cells[cell], context.partition.block_radii
    bound = cell_bound(context, example, cell)

    def is_open(block: int) -> bool:
        own = span
        if by_boosts:
            distances = window(context.search, example, boosts_in_block(context, block))
            own = as_surrogates(context, example, distances)
        return _may_overlap(bound, radii[block, 0], radii[block, 1], own)

    first = last = wide(record.first)
    if _may_overlap(bound, record.inner, record.outer, span):
        last = wide(record.last)
    while first < last and not is_open(first):
        first += 1
    while first < last and not is_open(last - 1):
        last -= 1
    return range(first, last)


@helper
def row_bound(context: Context, query: int, cell: int) -> RowBound:
    scalars, partition = context.prepared.scalars[query], context.partition
    if context.search.metric == MANHATTAN:
        rounding = partition.pca.rounding * (scalars.length + _point_length(partition.cells[cell]))
        return RowBound(
            scalars.offset, 0.0, 1.0, 1.0, 0.0, scalars.error + rounding + scalars.floor
        )
    # ⟨q, r⟩ − its estimate = ⟨quantised q, r's error⟩ + ⟨q's error, r⟩ + the trailing product.
    base, _, _, slack = cell_bound(context, query, cell)
    slack += 2 * scalars.error * partition.cells[cell].outer
    zero, weight = scalars.offset * MIDDLE, -2 * scalars.step
    return RowBound(base, zero, weight, 2 * scalars.leading, 2 * scalars.trailing, slack)


@helper
def estimate_block(
    bound: RowBound, codes: ScalarCodes, block: int, sums: Lanes
) -> tuple[Lanes, Lanes]:
    """The estimated surrogates of a block's rows, and how far off each can be."""
    terms, at = codes.terms, block * 4 * LANES
    known, steps = load(terms, at + BIAS * LANES) + bound.base, load(terms, at + STEP * LANES)
    estimates = multiply_add(to_float(sums) - bound.zero, steps * bound.weight, known)
    errors = splat(np.float32(bound.slack))
    errors = multiply_add(load(terms, at + ERROR * LANES), bound.per_error, errors)
    return estimates, multiply_add(load(terms, at + TRAILING * LANES), bound.per_trailing, errors)


@helper
def trailing_gain(context: Context, codes: ScalarCodes, query: int, slot: int) -> float:
    """How far a row's bound tightens when its trailing product replaces Cauchy-Schwarz."""
    width, prepared = codes.trailing.shape[1], context.prepared
    along = product(codes.trailing[slot], prepared.points[query, -width:]) / LEVELS
    lost = (width**0.5 + 1) * 0.5 / LEVELS  # At most this much of a unit vector, in bytes.
    per_length = prepared.scalars[query].trailing * (1 - lost) - context.search.params.sign * along
    return float(2 * codes.terms[slot // LANES, TRAILING, slot % LANES] * per_length)


@helper
def typical_distance(context: Context, example: int, cell: int, sign: float) -> float:
    """To a typical row if `sign` is 0, to a near one if it is 1, and to a far one if it is -1."""
    typical, spread = typical_surrogate(context, example, cell)
    scalars = context.prepared.scalars[example]
    return to_distance(context.search.metric, typical - sign * spread, scalars.gain, scalars.shift)


@helper
def typical_surrogate(context: Context, query: int, cell: int) -> tuple[float, float]:
    """The surrogate of a row of typical radius, and about how much better a good one does."""
    base, curvature, slope, _ = cell_bound(context, query, cell)
    radius = context.partition.cells[cell].typical
    return base + curvature * radius**2, 2 * _TYPICAL_COSINE * slope * radius
