"""The rows that the signs cannot rule out, on their way to a true distance.

As in the exact scan, rows whose estimate is inside the top k are *likely*, and are re-ranked soon
to tighten the threshold. The others are *deferred*, and most fail the final threshold.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Floats, Ints, Longs
from nearfar_engine.kernels.bits import popcount, wide
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import (
    LANES,
    Lanes,
    at_least,
    element,
    load,
    prefetch,
    store_where,
)
from nearfar_engine.vectors.approximate.codes import (
    BIAS,
    FACTOR,
    RabitqCodes,
)
from nearfar_engine.vectors.approximate.products import four_bit_product
from nearfar_engine.vectors.approximate.queries import RotatedQueries
from nearfar_engine.vectors.core.metrics import prefetch_row
from nearfar_engine.vectors.core.topk import SearchParams, SegmentView, TopK, rerank
from nearfar_engine.vectors.exact.bounds import Scores, cell_bound, open_scores
from nearfar_engine.vectors.exact.candidates import threshold
from nearfar_engine.vectors.exact.queries import PreparedQueries
from nearfar_engine.vectors.ivf.partition import Partition

_CODES_AHEAD, _ROWS_AHEAD = 16, 3


class CandidateLists(NamedTuple):
    """A list for each query, in columns, so that SIMD stores append a block's rows at once."""

    cells: Ints
    """[query, position]"""
    slots: Ints
    optimistic: Floats
    sizes: Longs


@kernel
def new_candidate_lists(queries: int, capacity: int) -> CandidateLists:
    cells, slots, bounds = np.empty((3, queries, capacity + LANES), np.int32)
    return CandidateLists(cells, slots, bounds.view(np.float32), np.zeros(queries, np.int64))


@helper
def append(
    lists: CandidateLists, query: int, cells: Lanes, slots: Lanes, optimistic: Lanes, lanes: int
) -> None:
    """Append the rows whose bits are set in `lanes`."""
    end = query * lists.slots.shape[1] + element(lists.sizes, query)
    store_where(lists.cells, end, cells, lanes)
    store_where(lists.slots, end, slots, lanes)
    store_where(lists.optimistic, end, optimistic, lanes)
    lists.sizes[np.uint64(query)] += popcount(lanes)


@helper
def keep_allowed(
    partition: Partition, view: SegmentView, lists: CandidateLists, query: int, start: int
) -> None:
    """Drop the rows from `start` on that the mask leaves out."""
    cells, slots, optimistic = lists.cells[query], lists.slots[query], lists.optimistic[query]
    kept = start
    for at in range(start, lists.sizes[query]):
        cells[kept], slots[kept], optimistic[kept] = cells[at], slots[at], optimistic[at]
        kept += view.allowed[partition.rows[slots[at]]]
    lists.sizes[query] = kept


@helper
def _keep_above(lists: CandidateLists, query: int, least: float) -> int:
    """Drop the rows whose optimistic bound is below `least`, and give the number of the rest."""
    cells, slots, bounds = lists.cells[query], lists.slots[query], lists.optimistic[query]
    size, lists.sizes[query] = lists.sizes[query], 0
    for at in range(0, size, LANES):
        optimistic = load(bounds, at)
        lanes = at_least(optimistic, least) & (1 << min(size - at, LANES)) - 1
        append(lists, query, load(cells, at), load(slots, at), optimistic, lanes)
    return wide(lists.sizes[query])


@helper
def rerank_candidates(
    partition: Partition,
    codes: RabitqCodes,
    margin: float,
    prepared: PreparedQueries,
    rotated: RotatedQueries,
    topk: TopK,
    params: SearchParams,
    view: SegmentView,
    lists: CandidateLists,
    query: int,
) -> None:
    """Empty a query's list. Its rows meet the threshold, then the test of their four-bit codes
    with this margin, and those that are left get their true distance."""
    scores = open_scores(prepared, view.metric, topk, params, query)
    count = _keep_above(lists, query, threshold(scores, params))
    if margin:
        _four_bit_products(codes, rotated, lists, query, count)
        _four_bit_bounds(partition, codes, margin, prepared, rotated, params, scores, lists, query)
        count = _keep_above(lists, query, threshold(scores, params))
    slots, optimistic = lists.slots[query], lists.optimistic[query]
    for at in range(-_ROWS_AHEAD, count):
        if at + _ROWS_AHEAD < count:
            prefetch_row(view.vectors, wide(partition.rows[slots[at + _ROWS_AHEAD]]))
        if at >= 0 and optimistic[at] >= threshold(scores, params):
            rerank(topk, params, view, query, wide(partition.rows[slots[at]]))
            scores = open_scores(prepared, view.metric, topk, params, query)
    lists.sizes[query] = 0


@helper
def _four_bit_products(
    codes: RabitqCodes, rotated: RotatedQueries, lists: CandidateLists, query: int, count: int
) -> None:
    """Put them in the place of the optimistic bounds."""
    slots, products, weights = lists.slots[query], lists.optimistic[query], rotated.weights[query]
    words = codes.four_bits.shape[1]
    for at in range(-_CODES_AHEAD, count):
        if at + _CODES_AHEAD < count:
            coming = wide(element(slots, at + _CODES_AHEAD))
            prefetch(codes.four_bit_terms, coming * codes.four_bit_terms.shape[1])
            for word in range(0, words, LANES):
                prefetch(codes.four_bits, coming * words + word)
        if at >= 0:
            products[at] = four_bit_product(codes.four_bits, wide(element(slots, at)), weights)


@helper
def _four_bit_bounds(
    partition: Partition,
    codes: RabitqCodes,
    margin: float,
    prepared: PreparedQueries,
    rotated: RotatedQueries,
    params: SearchParams,
    scores: Scores,
    lists: CandidateLists,
    query: int,
) -> None:
    """Turn the products into optimistic bounds, or into NaN for rows outside `scores`."""
    cells, slots, values = lists.cells[query], lists.slots[query], lists.optimistic[query]
    scales = rotated.scales[query]
    step, zero, per_factor = (
        scales.weight_step,
        scales.weight_zero,
        2 * margin * scales.four_bit_deviation,
    )
    for at in range(lists.sizes[query]):
        bound = cell_bound(partition, prepared, query, wide(np.uint32(cells[at])))
        terms = codes.four_bit_terms[np.uint32(slots[at])]
        estimate = bound.base + terms[BIAS] - 2 * terms[FACTOR] * (values[at] * step - zero)
        error = per_factor * terms[FACTOR] + bound.slack
        is_open = (estimate - error <= scores[1]) & (estimate + error >= scores[0])
        values[at] = error - params.sign * estimate if is_open else np.nan
