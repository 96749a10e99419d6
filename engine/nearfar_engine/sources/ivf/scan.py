"""The one loop over a segment's cells. A query skips a cell, or bounds its rows in one of three
ways: by exact codes, by RaBitQ codes, or by the exact codes for each of several examples.

Each query first visits its most promising cells alone, which gives it a tight threshold. Then all
queries *sweep* the remaining cells together, so that a cell is read from memory once.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Longs, Mask
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.deadline import has_passed
from nearfar_engine.kernels.heaps import heapify, pop
from nearfar_engine.kernels.jit import allocating, bare_kernel, helper, subroutine
from nearfar_engine.kernels.pointers import by_reference
from nearfar_engine.kernels.topk import is_full, mark_approximate
from nearfar_engine.scoring.boosts import has_ranges
from nearfar_engine.scoring.costs import SHARED_SCAN_COST
from nearfar_engine.scoring.query import BEST, FIRST
from nearfar_engine.scoring.rerank import Search, abandon, examples_of, is_done, window
from nearfar_engine.sources.ivf.bounds import (
    Context,
    as_surrogates,
    boosts_in_cell,
    typical_distance,
    typical_surrogate,
    unpruned_blocks,
)
from nearfar_engine.sources.ivf.candidates import MOST_DEFERRED, MOST_LIKELY
from nearfar_engine.sources.ivf.codes import TILE, ScalarCodes
from nearfar_engine.sources.ivf.exact_scan import (
    ExactScan,
    new_exact_scan,
    rerank_exact_list,
    scan_exactly,
)
from nearfar_engine.sources.ivf.partition import Partition
from nearfar_engine.sources.ivf.queries import prepare_queries
from nearfar_engine.sources.ivf.rabitq.bounds import Margins
from nearfar_engine.sources.ivf.rabitq.codes import RabitqCodes
from nearfar_engine.sources.ivf.rabitq.scan import (
    LookUpScan,
    new_look_up_scan,
    rerank_look_up_list,
    scan_by_look_up,
)
from nearfar_engine.sources.ivf.several_examples import (
    ExamplesScan,
    new_examples_scan,
    scan_by_examples,
)
from nearfar_engine.sources.ivf.transform import furthest_possible

Structures = tuple[Partition, ScalarCodes, RabitqCodes]
_VISITS_PER_CHECK = 32
"""How many visits of an example to a cell pass between two looks at the deadline."""
_FEW_ALONE, _MOST_ALONE = 3, 16
"""How many cells a query visits alone: few if it would scan them far more cheaply in the sweep."""


class _VisitOrder(NamedTuple):
    visited: Mask
    """[query, cell]"""
    priorities: Doubles
    """With `ranked`, a heap of the cells that the current query has yet to visit."""
    ranked: Longs
    progress: Longs
    """The current query, and its visits so far. The sweep counts as one more query."""


@bare_kernel
def scan(given: Search, structures: Structures, margins: Margins, most_reranks: int) -> bool:
    """Bring the top-k heaps up to date with a segment. Returns whether it has abandoned a query,
    for needing more than `most_reranks` true distances or too many lazy tests."""
    return _allocate_and_visit(by_reference(given), structures, margins, most_reranks)


@allocating
def _allocate_and_visit(
    search: Search, structures: Structures, margins: Margins, most: int
) -> bool:
    (partition, codes, rabitq), queries = structures, len(search.topk.states)
    vectors, offsets = search.examples.vectors, search.examples.offsets
    prepared = prepare_queries(partition, vectors)
    exact_row_cost = codes.cost * (SHARED_SCAN_COST if queries >= TILE else 1.0)
    cells = len(partition.cells)
    visited = np.zeros((queries, cells), np.bool_)
    return _visit_cells(
        Context(search, by_reference(partition), prepared, np.zeros(2)),
        _VisitOrder(visited, np.empty(cells), np.empty(cells, np.int64), np.zeros(2, np.int64)),
        new_exact_scan(partition, codes, 0 if len(offsets) else queries),
        new_look_up_scan(partition, rabitq, margins, queries, exact_row_cost),
        new_examples_scan(partition, len(vectors) if len(offsets) else 0),
        most,
    )


@helper
def _visit_cells(
    context: Context,
    order: _VisitOrder,
    exact: ExactScan,
    look_up: LookUpScan,
    by_examples: ExamplesScan,
    most_reranks: int,
) -> bool:
    search, states, visits = context.search, context.search.topk.states, 0
    has_several, has_boosts = len(search.examples.offsets) > 0, has_ranges(search.boosts)
    for state in states:
        state.most_examined, state.refused = state.examined + most_reranks, 0
    while True:
        cell, group, is_sweep = _next_visit(context, order, look_up.is_used)
        if cell < 0:
            return _finish(context, exact, look_up)
        if visits > _VISITS_PER_CHECK:
            if has_passed(search.deadline):
                return False
            visits = 0
        boosts, exact_visits = boosts_in_cell(context, cell), wide(0)
        context.listed_boosts[0], context.listed_boosts[1] = boosts
        # Under boosts the codes cannot tell which rows are likely, so none is re-ranked ahead of
        # the others. Nor may any wait for a later cell, whose boosts differ.
        most_likely = len(search.vectors) if has_boosts else MOST_LIKELY * is_sweep
        most_deferred = 0 if has_boosts else MOST_DEFERRED
        for query in group:
            state = states[query]
            if order.visited[query, cell]:
                continue
            order.visited[query, cell] = True
            state.abandoned |= state.examined > state.most_examined
            state.abandoned |= state.refused > search.eligibility.most_refused
            if state.abandoned:
                continue
            if has_several:
                visits += len(examples_of(search, query))
                scan_by_examples(context, exact.codes, by_examples, query, cell, boosts)
                continue
            span = as_surrogates(context, query, window(search, query, boosts))
            blocks = unpruned_blocks(context, query, cell, span, has_boosts)
            if len(blocks) == 0:
                continue
            # The first k hits come from the exact scan, so that an answer is never short.
            visits, may_try = visits + 1, look_up.margins.signs > 0 and is_full(search.topk, query)
            if may_try and scan_by_look_up(context, look_up, query, cell, blocks, span):
                rerank_look_up_list(context, look_up, query, most_likely, most_deferred)
            else:
                for field, value in enumerate((query, blocks.start, blocks.stop)):
                    exact.visits[field, exact_visits] = value
                exact_visits += 1
        if exact_visits:
            scan_exactly(context, exact, cell, exact_visits, most_likely, most_deferred)


@helper
def _finish(context: Context, exact: ExactScan, look_up: LookUpScan) -> bool:
    """Re-rank the candidates that have waited."""
    search, states = context.search, context.search.topk.states
    vectors, is_any_abandoned, none = search.examples.vectors, False, wide(0)
    for query in range(len(states)):
        if states[query].abandoned:
            abandon(search, query)
            is_any_abandoned = True
            continue
        if look_up.is_used[query]:
            rerank_look_up_list(context, look_up, query, none, none)
            furthest = furthest_possible(context.partition.transform, vectors[query])
            mark_approximate(search.topk, query, furthest)
        if len(search.examples.offsets) == 0:
            rerank_exact_list(context, exact, query, none, none)
    return is_any_abandoned


@helper
def _next_visit(
    context: Context, order: _VisitOrder, is_approximate: Mask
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
    """Rank the cells by how close a good row of typical radius comes to the wanted distances."""
    params = context.search.params
    low, high = as_surrogates(context, query, (params.low, params.high))
    if params.keep == BEST:
        low = high = low if params.sign > 0 else high
    for cell in range(len(priorities)):
        typical, spread = typical_surrogate(context, query, cell)
        gap = max(typical - high, low - typical)
        priorities[cell] = spread - (gap if gap < np.inf else params.sign * typical)


@subroutine
def _rank_by_score(context: Context, query: int, priorities: Doubles) -> None:
    """Rank the cells by about their best score. Boosts and examples share no surrogate."""
    sign = context.search.params.sign
    priorities[:] = np.inf
    for example in examples_of(context.search, query):
        for cell in range(len(priorities)):
            priorities[cell] = min(priorities[cell], typical_distance(context, example, cell, sign))
    for cell in range(len(priorities)):
        priorities[cell] = boosts_in_cell(context, cell)[1] - sign * priorities[cell]
