"""The scan of a segment: skip a cell, or scan it by look-ups, or scan it exactly."""

import numpy as np

from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.jit import kernel
from nearfar_engine.scoring.costs import SHARED_SCAN_COST
from nearfar_engine.scoring.topk import (
    SearchParams,
    SegmentView,
    TopK,
    drop_segment_hits,
    is_full,
    mark_approximate,
    window,
)
from nearfar_engine.sources.ivf.exact.bounds import unpruned_blocks
from nearfar_engine.sources.ivf.exact.candidates import MOST_DEFERRED, MOST_LIKELY
from nearfar_engine.sources.ivf.exact.codes import ScalarCodes
from nearfar_engine.sources.ivf.exact.context import Context, as_surrogates
from nearfar_engine.sources.ivf.exact.order import new_visit_order, next_visit
from nearfar_engine.sources.ivf.exact.products import TILE
from nearfar_engine.sources.ivf.exact.queries import prepare_queries
from nearfar_engine.sources.ivf.exact.scan import new_exact_scan, rerank_exact_list, scan_exactly
from nearfar_engine.sources.ivf.partition import Partition
from nearfar_engine.sources.ivf.rabitq.codes import RabitqCodes
from nearfar_engine.sources.ivf.rabitq.margins import Margins
from nearfar_engine.sources.ivf.rabitq.scan import (
    new_look_up_scan,
    rerank_look_up_list,
    scan_by_look_up,
)
from nearfar_engine.sources.ivf.transform import furthest_possible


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
    context = Context(partition, prepare_queries(partition, topk.queries), topk, params, view)
    order, exact = new_visit_order(partition, queries), new_exact_scan(partition, codes, queries)
    exact_row_cost = codes.cost * (SHARED_SCAN_COST if queries >= TILE else 1.0)
    look_up = new_look_up_scan(partition, rabitq, margins, queries, exact_row_cost)
    limits = np.empty(queries, np.int64)
    for query in range(queries):
        limits[query] = topk.states[query].examined + most_reranks

    while True:
        cell, group, is_sweep = next_visit(context, order, look_up.is_used)
        if cell < 0:
            break
        exact_visits, most_likely = wide(0), MOST_LIKELY * is_sweep
        for query in group:
            if order.visited[query, cell]:
                continue
            order.visited[query, cell] = True
            if topk.states[query].examined > limits[query]:
                topk.states[query].abandoned = True
                continue
            span = as_surrogates(context, query, window(topk, params, query))
            blocks = unpruned_blocks(context, query, cell, span)
            if len(blocks) == 0:
                continue
            # The first k hits come from the exact scan, so that an answer is never short.
            may_try = margins.signs > 0 and is_full(topk, query)
            if may_try and scan_by_look_up(context, look_up, query, cell, blocks, span):
                rerank_look_up_list(context, look_up, query, most_likely, wide(MOST_DEFERRED))
            else:
                exact.visits[:, exact_visits] = query, blocks.start, blocks.stop
                exact_visits += 1
        if exact_visits:
            scan_exactly(context, exact, cell, exact_visits, most_likely)

    is_any_abandoned, none = False, wide(0)
    for query in range(queries):
        if topk.states[query].abandoned:
            drop_segment_hits(topk, query, view)
            is_any_abandoned = True
            continue
        if look_up.is_used[query]:
            rerank_look_up_list(context, look_up, query, none, none)
            furthest = furthest_possible(partition.transform, topk.queries[query])
            mark_approximate(topk, query, furthest)
        rerank_exact_list(context, exact, query, none, none)
    return is_any_abandoned
