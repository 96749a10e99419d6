"""The order in which queries visit a segment's cells.

Each query first visits its most promising cells alone, which gives it a tight threshold. Then all
queries *sweep* the remaining cells together, so that a cell is read from memory once.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Longs, Mask
from nearfar_engine.kernels.heaps import heapify, pop
from nearfar_engine.kernels.jit import allocating, helper, subroutine
from nearfar_engine.scoring.boosts import has_ranges
from nearfar_engine.scoring.query import BEST, FIRST
from nearfar_engine.scoring.rerank import examples_of, is_done
from nearfar_engine.sources.ivf.bounds import cell_bound
from nearfar_engine.sources.ivf.context import Context, as_surrogates, boosts_in_cell
from nearfar_engine.sources.ivf.partition import Partition
from nearfar_engine.sources.ivf.transform import to_distance

_FEW_ALONE, _MOST_ALONE = 3, 16
"""How many cells a query visits alone: few if it would scan them far more cheaply in the sweep."""
_TYPICAL_COSINE = 0.1
"""Between a query and the residual of a true hit."""


class VisitOrder(NamedTuple):
    visited: Mask
    """[query, cell]"""
    priorities: Doubles
    """With `ranked`, a heap of the cells that the current query has yet to visit."""
    ranked: Longs
    progress: Longs
    """The current query, and its visits so far. The sweep counts as one more query."""


@allocating
def new_visit_order(partition: Partition, queries: int) -> VisitOrder:
    cells = len(partition.cells)
    visited = np.zeros((queries, cells), np.bool_)
    return VisitOrder(visited, np.empty(cells), np.empty(cells, np.int64), np.zeros(2, np.int64))


@helper
def next_visit(
    context: Context, order: VisitOrder, is_approximate: Mask
) -> tuple[int, range, bool]:
    """The next cell or else -1, the queries that visit it, and whether that is in the sweep."""
    (queries, cells), query, visits = order.visited.shape, order.progress[0], order.progress[1]
    search, params = context.search, context.search.params
    has_several = len(search.examples.offsets) > 0
    if query < queries and visits:
        most = _MOST_ALONE if queries == 1 or is_approximate[query] else _FEW_ALONE
        most = cells if queries == 1 and has_several else most
        is_enough = is_done(search, query) if params.keep == FIRST else visits >= most
        if is_enough or visits == cells:
            query, visits = query + 1, 0
    order.progress[0], order.progress[1] = query, visits + 1
    if query == queries:
        return (visits if visits < cells and params.keep != FIRST else -1, range(queries), True)
    if visits == 0:
        if has_several or has_ranges(search.boosts):
            _rank_by_score(context, query, order.priorities)
        else:
            _rank_by_surrogate(context, query, order.priorities)
        for cell in range(cells):
            order.ranked[cell] = cell
        heapify(order.priorities, order.ranked, cells)
    cell = order.ranked[0]
    pop(order.priorities, order.ranked, cells - visits)
    return cell, range(query, query + 1), False


@helper
def _rank_by_surrogate(context: Context, query: int, priorities: Doubles) -> None:
    """By how close a good row of typical radius would come to the distances that are wanted."""
    params = context.search.params
    low, high = as_surrogates(context, query, (params.low, params.high))
    if params.keep == BEST:
        low = high = low if params.sign > 0 else high
    for cell in range(len(priorities)):
        typical, spread = _typical_surrogate(context, query, cell)
        gap = max(typical - high, low - typical)
        priorities[cell] = spread - (gap if gap < np.inf else params.sign * typical)


@subroutine
def _rank_by_score(context: Context, query: int, priorities: Doubles) -> None:
    """By about the best score in each cell. Boosts and examples have no surrogate in common."""
    sign = context.search.params.sign
    priorities[:] = np.inf
    for example in examples_of(context.search, query):
        for cell in range(len(priorities)):
            priorities[cell] = min(priorities[cell], typical_distance(context, example, cell, sign))
    for cell in range(len(priorities)):
        priorities[cell] = boosts_in_cell(context, cell)[1] - sign * priorities[cell]


@helper
def typical_distance(context: Context, example: int, cell: int, sign: float) -> float:
    """To a typical row if `sign` is 0, to a near one if it is 1, and to a far one if it is -1."""
    typical, spread = _typical_surrogate(context, example, cell)
    scalars = context.prepared.scalars[example]
    return to_distance(context.search.metric, typical - sign * spread, scalars.gain, scalars.shift)


@helper
def _typical_surrogate(context: Context, query: int, cell: int) -> tuple[float, float]:
    """The surrogate of a row of typical radius, and about how much better a good one does."""
    base, curvature, slope, _ = cell_bound(context, query, cell)
    radius = context.partition.cells[cell].typical
    return base + curvature * radius**2, 2 * _TYPICAL_COSINE * slope * radius
