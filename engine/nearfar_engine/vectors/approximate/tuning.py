"""The caps of both approximate searches for one direction, and the choice between the two."""

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Ints, Longs
from nearfar_engine.task import Task
from nearfar_engine.vectors.approximate.calibration import calibrate, look_up
from nearfar_engine.vectors.approximate.estimates import outline_bounds
from nearfar_engine.vectors.approximate.outline import Outline
from nearfar_engine.vectors.approximate.shortlist import MISS_SHARES, Caps, search_outline
from nearfar_engine.vectors.core.costs import examine_cost, listing_cost, scan_cost
from nearfar_engine.vectors.core.topk import NO_MASK, Goal, Source, Tally, new_tally
from nearfar_engine.vectors.exact.codes import Sketch
from nearfar_engine.vectors.exact.queries import aim
from nearfar_engine.vectors.exact.scan import LEADING, Plan, scan, scan_bounds
from nearfar_engine.vectors.exact.turn import no_turn
from nearfar_engine.vectors.ivf.partition import Layout

_TRIALS, _K, _RECALL = 32, 10, 0.95
"""The queries on which the two are compared."""


def tune(
    layout: Layout,
    sketch: Sketch,
    outline: Outline | None,
    vectors: Floats,
    truth: Tally,
    goal: Goal,
    task: Task,
) -> tuple[Doubles, Doubles]:
    """The scan's caps and the outline's, which are all 1 unless it does less work."""
    probes, slots = aim(layout, sketch.turn, truth.queries), _slots(layout.rows, truth.rows)
    bounds = scan_bounds(layout, sketch, probes, layout.cells_of(slots), slots, truth.keys)
    # Six bits of every coordinate are so precise that a row cap would lose hits and save nothing.
    caps = calibrate(bounds, goal.sign, (1, len(layout.basis) > 0), task)
    unused = np.ones((*caps.shape[:2], len(MISS_SHARES)))
    if outline is None:
        return caps, unused
    probes = aim(layout, no_turn(layout), truth.queries)
    bounds = outline_bounds(layout, outline, probes, _slots(outline.rows, truth.rows), truth.keys)
    quick = calibrate(bounds, goal.sign, MISS_SHARES, task)

    source = Source(layout.frame.metric, vectors, NO_MASK, 0)
    trials = [new_tally(truth.queries[:_TRIALS], _K, truth.states["skip"][:_TRIALS]) for _ in "ab"]
    cell_cap, row_cap = look_up(caps, _K, _RECALL)
    bounded = scan(layout, sketch, Plan(cell_cap, row_cap, LEADING), trials[0], goal, source)
    _, estimated, listed = search_outline(
        layout, outline, Caps(*look_up(quick, _K, _RECALL)), trials[1], goal, source
    )
    by_scan, by_outline = (
        trial.states["examined"].sum() * examine_cost(vectors.shape[1]) for trial in trials
    )
    by_scan += bounded * sketch.cost
    by_outline += estimated * scan_cost(4 * outline.codes.shape[1])
    by_outline += listed * listing_cost(4 * outline.details.shape[1])
    return caps, quick if by_outline < by_scan else unused


def _slots(order: Ints, rows: Longs) -> Longs:
    """Where `rows` lie in `order`."""
    slot_of = np.empty(order.max() + 1, np.int64)
    slot_of[order[order >= 0]] = np.flatnonzero(order >= 0)
    return slot_of[rows]
