"""The one loop over a segment's cells. A query skips a cell, or bounds its rows in one of three
ways: by exact codes, by RaBitQ codes, or by the exact codes for each of several examples."""

import numpy as np

from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.deadline import has_passed
from nearfar_engine.kernels.jit import allocating, bare_kernel, helper
from nearfar_engine.kernels.pointers import by_reference
from nearfar_engine.kernels.topk import is_full, mark_approximate
from nearfar_engine.scoring.boosts import has_ranges
from nearfar_engine.scoring.costs import SHARED_SCAN_COST
from nearfar_engine.scoring.rerank import Search, abandon, examples_of, window
from nearfar_engine.sources.ivf.bounds import unpruned_blocks, without_hopeless_ends
from nearfar_engine.sources.ivf.candidates import MOST_DEFERRED, MOST_LIKELY
from nearfar_engine.sources.ivf.codes import ScalarCodes
from nearfar_engine.sources.ivf.context import Context, as_surrogates, boosts_in_cell
from nearfar_engine.sources.ivf.exact_scan import (
    ExactScan,
    new_exact_scan,
    rerank_exact_list,
    scan_exactly,
)
from nearfar_engine.sources.ivf.order import VisitOrder, new_visit_order, next_visit
from nearfar_engine.sources.ivf.partition import Partition
from nearfar_engine.sources.ivf.products import TILE
from nearfar_engine.sources.ivf.queries import prepare_queries
from nearfar_engine.sources.ivf.rabitq.codes import RabitqCodes
from nearfar_engine.sources.ivf.rabitq.margins import Margins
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

_VISITS_PER_CHECK = 32
"""Of an example to a cell, between two looks at the deadline."""


@bare_kernel
def scan(
    given: Search,
    partition: Partition,
    codes: ScalarCodes,
    rabitq: RabitqCodes,
    margins: Margins,
    most_reranks: int,
) -> bool:
    """Bring the top-k heaps up to date with a segment. Returns whether it has abandoned a query,
    for needing more than `most_reranks` true distances or too many lazy tests.
    """
    return _allocate_and_visit(by_reference(given), partition, codes, rabitq, margins, most_reranks)


@allocating
def _allocate_and_visit(
    search: Search,
    partition: Partition,
    codes: ScalarCodes,
    rabitq: RabitqCodes,
    margins: Margins,
    most_reranks: int,
) -> bool:
    vectors, offsets, queries = (
        search.examples.vectors,
        search.examples.offsets,
        len(search.topk.states),
    )
    prepared = prepare_queries(partition, vectors)
    exact_row_cost = codes.cost * (SHARED_SCAN_COST if queries >= TILE else 1.0)
    return _visit_cells(
        Context(search, by_reference(partition), prepared, np.zeros(2)),
        new_visit_order(partition, queries),
        new_exact_scan(partition, codes, 0 if len(offsets) else queries),
        new_look_up_scan(partition, rabitq, margins, queries, exact_row_cost),
        new_examples_scan(partition, len(vectors) if len(offsets) else 0),
        most_reranks,
    )


@helper
def _visit_cells(
    context: Context,
    order: VisitOrder,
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
        cell, group, is_sweep = next_visit(context, order, look_up.is_used)
        if cell < 0:
            return _finish(context, exact, look_up)
        if visits > _VISITS_PER_CHECK:
            if has_passed(search.deadline):
                return False
            visits = 0
        boosts, exact_visits = boosts_in_cell(context, cell), wide(0)
        context.listed_boosts[0], context.listed_boosts[1] = boosts
        # Under boosts no row is likely, and none may wait for a later cell, whose boosts differ.
        most_likely = len(search.vectors) if has_boosts else MOST_LIKELY * is_sweep
        most_deferred = 0 if has_boosts else MOST_DEFERRED
        for query in group:
            state = states[query]
            if order.visited[query, cell]:
                continue
            order.visited[query, cell] = True
            if (
                state.examined > state.most_examined
                or state.refused > search.eligibility.most_refused
            ):
                state.abandoned = True
                continue
            if has_several:
                visits += len(examples_of(search, query))
                scan_by_examples(context, exact.codes, by_examples, query, cell, boosts)
                continue
            span = as_surrogates(context, query, window(search, query, boosts))
            blocks = unpruned_blocks(context, query, cell, span)
            if has_boosts and len(blocks):
                blocks = without_hopeless_ends(context, query, cell, blocks)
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
    is_any_abandoned, none = False, wide(0)
    for query in range(len(states)):
        if states[query].abandoned:
            abandon(search, query)
            is_any_abandoned = True
            continue
        if look_up.is_used[query]:
            rerank_look_up_list(context, look_up, query, none, none)
            furthest = furthest_possible(
                context.partition.transform, search.examples.vectors[query]
            )
            mark_approximate(search.topk, query, furthest)
        if len(search.examples.offsets) == 0:
            rerank_exact_list(context, exact, query, none, none)
    return is_any_abandoned
