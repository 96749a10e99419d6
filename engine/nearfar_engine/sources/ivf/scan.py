"""The one loop over a segment's cells. A query skips a cell, or bounds its rows in one of three
ways: by exact codes, by RaBitQ codes, or by the exact codes for each of several examples."""

import numpy as np

from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.deadline import has_passed
from nearfar_engine.kernels.jit import kernel
from nearfar_engine.kernels.pointers import by_reference
from nearfar_engine.kernels.topk import is_full, mark_approximate
from nearfar_engine.scoring.boosts import has_ranges
from nearfar_engine.scoring.costs import SHARED_SCAN_COST
from nearfar_engine.scoring.rerank import Search, abandon, window
from nearfar_engine.sources.ivf.bounds import unpruned_blocks, without_hopeless_ends
from nearfar_engine.sources.ivf.candidates import MOST_DEFERRED, MOST_LIKELY
from nearfar_engine.sources.ivf.codes import ScalarCodes
from nearfar_engine.sources.ivf.context import Context, as_surrogates, boosts_in_cell
from nearfar_engine.sources.ivf.exact_scan import new_exact_scan, rerank_exact_list, scan_exactly
from nearfar_engine.sources.ivf.order import new_visit_order, next_visit
from nearfar_engine.sources.ivf.partition import Partition
from nearfar_engine.sources.ivf.products import TILE
from nearfar_engine.sources.ivf.queries import prepare_queries
from nearfar_engine.sources.ivf.rabitq.codes import RabitqCodes
from nearfar_engine.sources.ivf.rabitq.margins import Margins
from nearfar_engine.sources.ivf.rabitq.scan import (
    new_look_up_scan,
    rerank_look_up_list,
    scan_by_look_up,
)
from nearfar_engine.sources.ivf.several_examples import new_examples_scan, scan_by_examples
from nearfar_engine.sources.ivf.transform import furthest_possible


@kernel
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
    search, states, vectors = by_reference(given), given.topk.states, given.examples.vectors
    queries, has_several = len(states), len(given.examples.offsets) > 0
    prepared = prepare_queries(partition, vectors)
    context = Context(search, by_reference(partition), prepared, np.zeros(2))
    order = new_visit_order(partition, queries)
    exact = new_exact_scan(partition, codes, 0 if has_several else queries)
    exact_row_cost = codes.cost * (SHARED_SCAN_COST if queries >= TILE else 1.0)
    look_up = new_look_up_scan(partition, rabitq, margins, queries, exact_row_cost)
    by_examples = new_examples_scan(partition, len(vectors) if has_several else 0)
    # Each cell has boosts of its own, so no candidate may then wait for a later cell.
    may_defer = not has_ranges(search.boosts)
    most_deferred, limits = MOST_DEFERRED * may_defer, np.empty(queries, np.int64)
    for query in range(queries):
        limits[query], states[query].refused = states[query].examined + most_reranks, 0

    while True:
        cell, group, is_sweep = next_visit(context, order, look_up.is_used)
        if cell < 0:
            break
        boosts = boosts_in_cell(context, cell)
        context.listed_boosts[0], context.listed_boosts[1] = boosts
        exact_visits, most_likely, is_read = wide(0), MOST_LIKELY * (is_sweep and may_defer), False
        for query in group:
            state = states[query]
            if order.visited[query, cell]:
                continue
            order.visited[query, cell] = True
            if state.examined > limits[query] or state.refused > search.eligibility.most_refused:
                state.abandoned = True
                continue
            if has_several:
                is_read = True
                scan_by_examples(context, codes, by_examples, query, cell, boosts)
                continue
            span = as_surrogates(context, query, window(search, query, boosts))
            blocks = unpruned_blocks(context, query, cell, span)
            if not may_defer:
                blocks = without_hopeless_ends(context, query, cell, blocks)
            if len(blocks) == 0:
                continue
            # The first k hits come from the exact scan, so that an answer is never short.
            is_read, may_try = True, margins.signs > 0 and is_full(search.topk, query)
            if may_try and scan_by_look_up(context, look_up, query, cell, blocks, span):
                rerank_look_up_list(context, look_up, query, most_likely, most_deferred)
            else:
                for field, value in enumerate((query, blocks.start, blocks.stop)):
                    exact.visits[field, exact_visits] = value
                exact_visits += 1
        if exact_visits:
            scan_exactly(context, exact, cell, exact_visits, most_likely, most_deferred)
        if is_read and has_passed(search.deadline):
            return False

    is_any_abandoned, none = False, wide(0)
    for query in range(queries):
        if states[query].abandoned:
            abandon(search, query)
            is_any_abandoned = True
            continue
        if look_up.is_used[query]:
            rerank_look_up_list(context, look_up, query, none, none)
            furthest = furthest_possible(partition.transform, vectors[query])
            mark_approximate(search.topk, query, furthest)
        if not has_several:
            rerank_exact_list(context, exact, query, none, none)
    return is_any_abandoned
