"""Re-ranking whole lists of rows. A batch that shares a list settles most of it by a product."""

import math

import numpy as np

from nearfar_engine.arrays import Floats, Ints, Longs
from nearfar_engine.kernels.bits import rank_of, wide
from nearfar_engine.kernels.deadline import has_passed
from nearfar_engine.kernels.heaps import heapify, pop
from nearfar_engine.kernels.jit import allocating, bare_kernel, helper, unchecked
from nearfar_engine.kernels.pointers import by_reference
from nearfar_engine.kernels.topk import is_skipped
from nearfar_engine.scoring.boosts import boost_of
from nearfar_engine.scoring.metrics import COSINE, DOT, MANHATTAN, distance, length_of, prefetch_row
from nearfar_engine.scoring.query import BEST
from nearfar_engine.scoring.rerank import Search, examples_of, is_done, rerank, window
from nearfar_engine.task import slices

_RUN_VALUES, _LONGEST_RUN = 1 << 20, 512
_SHORTEST, _LONGEST = 1e-12, 1e18
"""A float32 product of vectors with such lengths neither overflows nor suffers from underflow."""
_DISTANCES_PER_CHECK = 256
_NO_PRODUCTS: Floats = np.zeros((0, 0), np.float32)


def by_product(search: Search) -> bool:
    """Whether a matrix product is possible, and pays, for queries that share a list."""
    is_batch = len(search.examples.vectors) >= 8 and len(search.examples.offsets) == 0
    return is_batch and search.params.keep == BEST and search.metric != MANHATTAN


def brute_force(search: Search) -> None:
    allowed = search.eligibility.allowed
    rows = allowed.nonzero()[0] if len(allowed) else np.arange(len(search.vectors))
    rerank_lists(search, rows.astype(np.int32)[None], np.array([len(rows)]))


def rerank_lists(search: Search, lists: Ints, sizes: Longs) -> None:
    """Re-rank distinct rows: one list for each query, or a single list for all."""
    if len(lists) != 1 or not by_product(search):
        _rerank_lists(search, lists, sizes, _NO_PRODUCTS)
        return
    for some in slices(sizes[0], min(_RUN_VALUES // search.vectors.shape[1], _LONGEST_RUN)):
        with np.errstate(all="ignore"):
            products = search.examples.vectors @ search.vectors[lists[0, some]].T
        if not _rerank_lists(search, lists[:, some].copy(), sizes, products):
            return


@unchecked
@bare_kernel
def _rerank_lists(given: Search, lists: Ints, sizes: Longs, products: Floats) -> bool:
    """Returns False if the deadline has passed. One kernel has both ways, to compile less."""
    search = by_reference(given)
    if len(products):
        _rerank_by_products(search, lists[0], products)
    else:
        _rerank_each(search, lists, sizes)
    return not has_passed(search.deadline)


@helper
def _rerank_each(search: Search, lists: Ints, sizes: Longs) -> None:
    """Most rows fail by their distance alone. Finding that out here spares them a call."""
    topk, vectors, queries, distances = search.topk, search.vectors, search.examples.vectors, 0
    metric, sign, is_lazy = search.metric, search.params.sign, search.eligibility.most_refused > 0
    is_plain = search.params.keep == BEST and len(search.examples.offsets) == 0 and not is_lazy
    for query, state in enumerate(topk.states):
        own, keys = min(query, len(lists) - 1), topk.keys[query]
        for position in range(sizes[own]):
            distances += len(examples_of(search, query))
            if distances > _DISTANCES_PER_CHECK:
                if has_passed(search.deadline):
                    return
                distances = 0
            # A shared list is in cache after its first query.
            if own == query and position + 1 < sizes[own]:
                prefetch_row(vectors, wide(lists[own, position + 1]))
            row = wide(lists[own, position])
            boost = boost_of(search.boosts, row)
            can_fail = is_plain and state.count == len(keys)
            if can_fail and sign * distance(metric, queries, query, vectors, row) - boost > keys[0]:
                state.examined += not is_skipped(topk, query, search.offset + row)
            elif is_done(search, query):
                break
            else:
                rerank(search, query, row, boost)


@allocating
def _rerank_by_products(search: Search, rows: Ints, products: Floats) -> None:
    """A row that its product settles counts as examined too."""
    (lengths, boosts, optimistic), listed = np.empty((3, len(rows))), np.empty(len(rows), np.int64)
    for at, row in enumerate(rows):
        lengths[at], boosts[at] = length_of(search.vectors[row]), boost_of(search.boosts, wide(row))
    # In whatever order a product is summed, it is off by under half of this times the lengths.
    error, is_nearest = (search.vectors.shape[1] + 4) * 2.0**-23, search.params.sign > 0
    row_span, boost_span = (wide(min(rows)), wide(max(rows))), (min(boosts), max(boosts))
    for query, state in enumerate(search.topk.states):
        length, count = length_of(search.examples.vectors[query]), 0
        low, high = window(search, query, boost_span)
        examined = state.examined + len(rows) - _count_skipped(search, query, rows, row_span)
        for at in range(len(rows)):
            least, most = _range(search.metric, products[query, at], length, lengths[at], error)
            optimistic[count], listed[count] = -least if is_nearest else most, at
            count += (least <= high) & (most >= low)
        heapify(optimistic, listed, count)
        while count and optimistic[0] >= (-high if is_nearest else low):
            pop(optimistic, listed, count)
            count -= 1
            rerank(search, query, wide(rows[listed[count]]), boosts[listed[count]])
            low, high = window(search, query, boost_span)
        state.examined = examined


@helper
def _count_skipped(search: Search, query: int, rows: Ints, span: tuple[int, int]) -> int:
    """How many of the rows the query leaves out. `span` is their least and their greatest."""
    state, skipped, offset, count = search.topk.states[query], search.topk.skipped, search.offset, 0
    first = rank_of(skipped, state.skip_start, state.skip_end, offset + span[0])
    for item in skipped[first : rank_of(skipped, first, state.skip_end, offset + span[1] + 1)]:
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
