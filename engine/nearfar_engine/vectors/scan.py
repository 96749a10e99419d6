"""The scan of a segment: skip a cell, or scan it by look-ups, or scan it exactly."""

import numpy as np

from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.jit import kernel
from nearfar_engine.vectors.approximate.codes import RabitqCodes
from nearfar_engine.vectors.approximate.margins import Margins
from nearfar_engine.vectors.approximate.scan import (
    MOST_LIKELY,
    new_look_up_scan,
    rerank_listed,
    scan_by_look_up,
)
from nearfar_engine.vectors.core.costs import SHARED_SCAN_COST
from nearfar_engine.vectors.core.topk import (
    SearchParams,
    SegmentView,
    TopK,
    forget,
    is_full,
    mark_approximate,
    window,
)
from nearfar_engine.vectors.exact.bounds import cell_bound, scores_of, unpruned_blocks
from nearfar_engine.vectors.exact.candidates import MOST_DEFERRED, rerank_deferred
from nearfar_engine.vectors.exact.codes import ScalarCodes
from nearfar_engine.vectors.exact.order import new_visit_order, next_visit
from nearfar_engine.vectors.exact.products import TILE
from nearfar_engine.vectors.exact.queries import prepare_queries
from nearfar_engine.vectors.exact.scan import add_visit, new_exact_scan, scan_exactly
from nearfar_engine.vectors.ivf.partition import Partition
from nearfar_engine.vectors.ivf.transform import furthest_possible


@kernel
def scan(
    partition: Partition,
    codes: ScalarCodes,
    rabitq: RabitqCodes,
    margins: Margins,
    topk: TopK,
    params: SearchParams,
    view: SegmentView,
    most_reranks: int,
) -> bool:
    """Bring the top-k heaps up to date with a segment.

    A query that needs more than `most_reranks` true distances is marked as abandoned, and keeps
    no hit from this segment. Returns whether there is one.

    This is one function because every further level of calls would compile all of it again.
    """
    queries = len(topk.queries)
    prepared, order = prepare_queries(partition, topk.queries), new_visit_order(partition, queries)
    exact = new_exact_scan(partition, codes, queries)
    exact_row_cost = codes.cost * (SHARED_SCAN_COST if queries >= TILE else 1.0)
    look_up = new_look_up_scan(partition, rabitq, margins, queries, exact_row_cost)
    limits = np.empty(queries, np.int64)
    for query in range(queries):
        limits[query] = topk.states[query].examined + most_reranks

    while True:
        cell, group, is_sweep = next_visit(
            partition, prepared, topk, params, order, look_up.is_used
        )
        if cell < 0:
            break
        exact_visits = 0
        for query in group:
            if order.visited[query, cell]:
                continue
            order.visited[query, cell] = True
            if topk.states[query].examined > limits[query]:
                topk.states[query].abandoned = True
                continue
            centre = cell_bound(partition, prepared, query, cell)
            scores = scores_of(prepared, view.metric, query, window(topk, params, query))
            blocks = unpruned_blocks(partition, cell, centre, scores)
            if len(blocks) == 0:
                continue
            # The first k hits come from the exact scan, so that an answer is never short.
            may_look_up = margins.signs > 0 and is_full(topk, query)
            if may_look_up and scan_by_look_up(
                partition, prepared, params, view, look_up, query, cell, centre, blocks, scores
            ):
                most = MOST_LIKELY * is_sweep, MOST_DEFERRED
                rerank_listed(partition, prepared, topk, params, view, look_up, query, most)
            else:
                exact_visits = add_visit(exact, exact_visits, query, blocks)
        if exact_visits:
            scan_exactly(partition, prepared, topk, params, view, exact, cell, exact_visits)

    rerank_deferred(partition, codes, prepared, topk, params, view, exact.candidates)
    is_any_abandoned = False
    for query in range(queries):
        if look_up.is_used[query]:
            rerank_listed(
                partition, prepared, topk, params, view, look_up, query, (wide(0), wide(0))
            )
            furthest = furthest_possible(partition.transform, topk.queries[query])
            mark_approximate(topk, query, furthest)
        if topk.states[query].abandoned:
            forget(topk, query, view)
            is_any_abandoned = True
    return is_any_abandoned
