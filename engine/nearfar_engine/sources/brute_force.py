"""Re-ranking lists of rows. A batch that shares a list settles most of it by a matrix product."""

import math

import numpy as np

from nearfar_engine.arrays import Floats, Ints, Longs
from nearfar_engine.kernels.bits import rank_of, wide
from nearfar_engine.kernels.heaps import heapify, pop
from nearfar_engine.kernels.jit import bare_kernel, helper, kernel, unchecked
from nearfar_engine.scoring.metrics import COSINE, DOT, MANHATTAN, length_of, prefetch_row
from nearfar_engine.scoring.topk import (
    BEST,
    SearchParams,
    SegmentView,
    TopK,
    is_done,
    rerank,
    window,
)
from nearfar_engine.task import slices

_RUN_VALUES, _LONGEST_RUN = 1 << 20, 512
_SHORTEST, _LONGEST = 1e-12, 1e18
"""A float32 product of vectors with such lengths neither overflows nor suffers from underflow."""


def by_product(metric: int, params: SearchParams, queries: int) -> bool:
    """Whether a matrix product is possible, and pays, for queries that share a list."""
    return queries >= 8 and params.keep == BEST and metric != MANHATTAN


def brute_force(topk: TopK, params: SearchParams, view: SegmentView) -> None:
    rows = view.allowed.nonzero()[0] if len(view.allowed) else np.arange(len(view.vectors))
    rerank_lists(topk, params, view, rows.astype(np.int32)[None], np.array([len(rows)]))


def rerank_lists(
    topk: TopK, params: SearchParams, view: SegmentView, lists: Ints, sizes: Longs
) -> None:
    """Re-rank distinct, allowed rows: one list for each query, or a single list for all."""
    if len(lists) != 1 or not by_product(view.metric, params, len(topk.queries)):
        _rerank_each(topk, params, view, lists, sizes)
        return
    for some in slices(sizes[0], min(_RUN_VALUES // topk.queries.shape[1], _LONGEST_RUN)):
        with np.errstate(all="ignore"):
            products = topk.queries @ view.vectors[lists[0, some]].T
        _rerank_by_products(topk, params, view, lists[0, some], products)


@unchecked
@bare_kernel
def _rerank_each(
    topk: TopK, params: SearchParams, view: SegmentView, lists: Ints, sizes: Longs
) -> None:
    for query in range(len(topk.queries)):
        own = min(query, len(lists) - 1)
        for position in range(sizes[own]):
            if is_done(topk, params, query):
                break
            # A shared list is in cache after its first query.
            if own == query and position + 1 < sizes[own]:
                prefetch_row(view.vectors, wide(lists[own, position + 1]))
            rerank(topk, params, view, query, wide(lists[own, position]))


@kernel
def _rerank_by_products(
    topk: TopK, params: SearchParams, view: SegmentView, rows: Ints, products: Floats
) -> None:
    """A row that its product settles counts as examined too."""
    lengths, optimistic_bounds, listed = (
        np.empty(len(rows)),
        np.empty(len(rows)),
        np.empty(len(rows), np.int64),
    )
    for at, row in enumerate(rows):
        lengths[at] = length_of(view.vectors[row])
    # In whatever order a product is summed, it is off by under half of this times the lengths.
    error = (topk.queries.shape[1] + 4) * 2.0**-23
    span = wide(min(rows)), wide(max(rows))
    for query in range(len(topk.queries)):
        state, length, count = topk.states[query], length_of(topk.queries[query]), 0
        low, high = window(topk, params, query)
        examined = state.examined + len(rows) - _count_skipped(topk, query, rows, view.offset, span)
        for at, row in enumerate(rows):
            least, most = _range(view.metric, products[query, at], length, lengths[at], error)
            optimistic_bounds[count], listed[count] = -least if params.sign > 0 else most, row
            count += (least <= high) & (most >= low)
        heapify(optimistic_bounds, listed, count)
        while count and optimistic_bounds[0] >= (-high if params.sign > 0 else low):
            pop(optimistic_bounds, listed, count)
            count -= 1
            rerank(topk, params, view, query, listed[count])
            low, high = window(topk, params, query)
        state.examined = examined


@helper
def _count_skipped(topk: TopK, query: int, rows: Ints, offset: int, span: tuple[int, int]) -> int:
    """How many of the rows the query leaves out. `span` is their least and their greatest."""
    state, count = topk.states[query], 0
    first = rank_of(topk.skipped, state.skip_start, state.skip_end, offset + span[0])
    for item in topk.skipped[
        first : rank_of(topk.skipped, first, state.skip_end, offset + span[1] + 1)
    ]:
        for at in range(len(rows)):
            count += offset + rows[at] == item
    return count


@helper
def _range(metric: int, product: float, a: float, b: float, error: float) -> tuple[float, float]:
    """Two numbers that enclose the distance between vectors of lengths a and b."""
    if not (min(a, b) > _SHORTEST and max(a, b) < _LONGEST):
        return -math.inf, math.inf
    if metric == DOT:
        return -product - error * a * b, -product + error * a * b
    if metric == COSINE:
        return 1 - product / (a * b) - error, 1 - product / (a * b) + error
    square, slack = a * a + b * b - 2 * product, error * (a * a + b * b)
    return math.sqrt(max(square - slack, 0.0)), math.sqrt(square + slack)
