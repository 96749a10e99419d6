"""The caps of both approximate searches for one direction, and the choice between the two."""

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Ints, Longs
from nearfar_engine.task import Task
from nearfar_engine.vectors.approximate.calibration import calibrate, look_up
from nearfar_engine.vectors.approximate.estimates import outline_bounds
from nearfar_engine.vectors.approximate.outline import Outline
from nearfar_engine.vectors.approximate.shortlist import MISS_SHARES, Caps, search_outline
from nearfar_engine.vectors.core.costs import listing_cost, rerank_cost, scan_cost
from nearfar_engine.vectors.core.topk import NO_MASK, SearchParams, SegmentView, TopK, new_topk
from nearfar_engine.vectors.exact.codes import ScalarCodes
from nearfar_engine.vectors.exact.queries import prepare_queries
from nearfar_engine.vectors.exact.scan import LEADING, Plan, scan, scan_bounds
from nearfar_engine.vectors.exact.turn import no_turn
from nearfar_engine.vectors.ivf.partition import Partition

_TRIALS, _K, _RECALL = 32, 10, 0.95
"""The queries on which the two are compared."""


def tune(
    partition: Partition,
    codes: ScalarCodes,
    outline: Outline | None,
    vectors: Floats,
    truth: TopK,
    params: SearchParams,
    task: Task,
) -> tuple[Doubles, Doubles]:
    """The scan's caps and the outline's, which are all 1 unless it does less work."""
    prepared, slots = (
        prepare_queries(partition, codes.turn, truth.queries),
        _slots(partition.rows, truth.rows),
    )
    bounds = scan_bounds(partition, codes, prepared, partition.cells_of(slots), slots, truth.keys)
    # Six bits of every coordinate are so precise that a row cap would lose hits and save nothing.
    caps = calibrate(bounds, params.sign, (1, len(partition.basis) > 0), task)
    unused = np.ones((*caps.shape[:2], len(MISS_SHARES)))
    if outline is None:
        return caps, unused
    prepared = prepare_queries(partition, no_turn(partition), truth.queries)
    bounds = outline_bounds(
        partition, outline, prepared, _slots(outline.rows, truth.rows), truth.keys
    )
    quick = calibrate(bounds, params.sign, MISS_SHARES, task)

    view = SegmentView(partition.transform.metric, vectors, NO_MASK, 0)
    trials = [new_topk(truth.queries[:_TRIALS], _K, truth.states["skip"][:_TRIALS]) for _ in "ab"]
    cell_cap, row_cap = look_up(caps, _K, _RECALL)
    bounded = scan(partition, codes, Plan(cell_cap, row_cap, LEADING), trials[0], params, view)
    _, estimated, listed = search_outline(
        partition, outline, Caps(*look_up(quick, _K, _RECALL)), trials[1], params, view
    )
    by_scan, by_outline = (
        trial.states["examined"].sum() * rerank_cost(vectors.shape[1]) for trial in trials
    )
    by_scan += bounded * codes.cost
    by_outline += estimated * scan_cost(4 * outline.codes.shape[1])
    by_outline += listed * listing_cost(4 * outline.details.shape[1])
    return caps, quick if by_outline < by_scan else unused


def _slots(order: Ints, rows: Longs) -> Longs:
    """Where `rows` lie in `order`."""
    slot_of = np.empty(order.max() + 1, np.int64)
    slot_of[order[order >= 0]] = np.flatnonzero(order >= 0)
    return slot_of[rows]
