"""The bounded scan: visit cells, bound their rows from a sketch, and examine what survives.

Each query first visits its most promising cells, which gives it hits that are hard to beat.
Then all queries sweep the remaining cells together, so that a cell is read from memory once.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Ints, Longs, Mask
from nearfar_engine.kernels.heaps import heapify, pop
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import LANES, load, store
from nearfar_engine.vectors.core.metrics import MANHATTAN
from nearfar_engine.vectors.core.topk import BEST, Goal, Source, Tally, is_done, is_full, window
from nearfar_engine.vectors.exact.bounds import (
    cell_bound,
    estimate_block,
    may_reach,
    multiply,
    row_bound,
    row_scores,
    scores_of,
)
from nearfar_engine.vectors.exact.candidates import (
    Survivors,
    examine_likely,
    examine_waiting,
    new_survivors,
    open_scores,
    sift,
)
from nearfar_engine.vectors.exact.codes import Sketch
from nearfar_engine.vectors.exact.products import TILE, shared_products, unpack
from nearfar_engine.vectors.exact.queries import Probes, aim
from nearfar_engine.vectors.ivf.partition import Layout

LEADING = 16
"""How many cells it pays for one query to visit in order of promise."""
_HOPE = 0.1
"""The cosine cap under which a cell's typical row is rated: about that of a good hit."""


class Plan(NamedTuple):
    """How to bound rows. Until a query has k hits, its caps are 1."""

    cell_cap: float
    row_cap: float
    leading: int
    """The number of cells that a query visits on its own."""


class _Scratch(NamedTuple):
    visited: Mask
    """[query, cell]"""
    promise: Doubles
    """With `cells`, a heap of the cells that the leading query has yet to visit."""
    cells: Longs
    visits: Longs
    """The query, first block and last block of each visit that waits to share a pass."""
    octets: Ints
    """[block, word, lane]: the cell that they share, unpacked."""
    sums: Ints
    survivors: Survivors


@kernel
def scan(
    layout: Layout, sketch: Sketch, plan: Plan, tally: Tally, goal: Goal, source: Source
) -> int:
    """Bring the tally up to date with a segment. Returns the number of rows that were bounded."""
    queries, cells = len(tally.queries), len(layout.cells)
    probes = aim(layout, sketch.turn, tally.queries)
    scratch = _Scratch(
        np.zeros((queries, cells), np.bool_),
        np.empty(cells),
        np.empty(cells, np.int64),
        np.empty((3, TILE), np.int64),
        _room_to_unpack(sketch, layout.most_blocks if queries >= TILE else 0),
        np.empty((TILE, layout.most_blocks * LANES), np.int32),
        new_survivors(layout, queries),
    )
    leading, blocks, step = min(plan.leading, cells), 0, 0
    # One loop serves both phases, so that `_visit` is compiled once.
    while step < queries * leading + (cells if leading < cells else 0):
        if step < queries * leading:
            query, remaining = step // leading, cells - step % leading
            if is_done(tally, goal, query):
                step = (query + 1) * leading
                continue
            if remaining == cells:
                _rate_cells(layout, probes, goal, scratch, query)
            pop(scratch.promise, scratch.cells, remaining)
            cell, group = scratch.cells[remaining - 1], range(query, query + 1)
        else:
            cell, group = step - queries * leading, range(queries)
        blocks += _visit(layout, sketch, plan, probes, tally, goal, source, scratch, cell, group)
        step += 1
    examine_waiting(layout, sketch, probes, tally, goal, source, scratch.survivors)
    return blocks * LANES


@kernel
def scan_bounds(
    layout: Layout, sketch: Sketch, probes: Probes, cells: Longs, slots: Longs, distances: Doubles
) -> Doubles:
    """For calibration: [(true score, centre, width), (cell bound, row bound), query, hit]"""
    found = np.empty((3, 2, *slots.shape))
    sums, lanes = np.empty(LANES, np.int32), np.empty((2, LANES), np.float32)
    for query in range(len(slots)):
        for hit in range(slots.shape[1]):
            cell, distance, out = cells[query, hit], distances[query, hit], found[:, :, query, hit]
            block, lane = divmod(slots[query, hit], LANES)
            scores = scores_of(layout, probes, query, (distance, distance))
            out[0, 0], out[0, 1] = scores[0], row_scores(layout, scores)[0]

            base, curve, lever, _ = cell_bound(layout, probes, query, cell, 1.0)
            radius = layout.shells[block, 1]
            out[1, 0], out[2, 0] = base + curve * radius**2, 2 * lever * radius

            multiply(layout, sketch, block, block + 1, probes.weights[query], sums)
            bound = row_bound(layout, probes, query, cell, 1.0)
            estimates, errors = estimate_block(bound, sketch, block, load(sums, 0))
            store(lanes, 0, estimates)
            store(lanes, LANES, errors)
            out[1, 1], out[2, 1] = lanes[0, lane], lanes[1, lane]
    return found


@kernel
def _room_to_unpack(sketch: Sketch, blocks: int) -> Ints:
    """It starts on a cache line."""
    words = sketch.codes.shape[1] // 3 * 4
    room = np.empty((blocks * words + 1) * LANES, np.int32)
    start = -np.int64(room.ctypes.data) // 4 % LANES
    return room[start : start + blocks * words * LANES].reshape(blocks, words, LANES)


@helper
def _rate_cells(layout: Layout, probes: Probes, goal: Goal, scratch: _Scratch, query: int) -> None:
    """A cell is promising if a lucky row in it lies at or beyond what is wanted."""
    low, high = scores_of(layout, probes, query, (goal.low, goal.high))
    if goal.keep == BEST:
        low = high = low if goal.sign > 0 else high
    for cell in range(len(layout.cells)):
        base, curve, lever, _ = cell_bound(layout, probes, query, cell, _HOPE)
        radius = layout.cells[cell].typical
        typical = base + curve * radius**2
        gap = max(typical - high, low - typical)
        scratch.promise[cell] = 2 * lever * radius - (gap if gap < np.inf else goal.sign * typical)
        scratch.cells[cell] = cell
    heapify(scratch.promise, scratch.cells, len(layout.cells))


@helper
def _visit(
    layout: Layout,
    sketch: Sketch,
    plan: Plan,
    probes: Probes,
    tally: Tally,
    goal: Goal,
    source: Source,
    scratch: _Scratch,
    cell: int,
    group: range,
) -> int:
    """Search one cell for each query of the group that has not seen it and cannot skip it."""
    can_share = layout.frame.metric != MANHATTAN
    visitors, firsts, lasts = scratch.visits[0], scratch.visits[1], scratch.visits[2]
    members = blocks = start = 0
    origin, is_unpacked = layout.cells[cell].first + 0, False
    for query in group:
        if not scratch.visited[query, cell]:
            scratch.visited[query, cell] = True
            first, last = _blocks_in_reach(layout, plan, probes, tally, goal, query, cell)
            visitors[members], firsts[members], lasts[members] = query, first, last
            members += first < last
            blocks += last - first
        if can_share and members < TILE and query + 1 < group.stop:
            continue
        if members == TILE:
            start, end = min(firsts), max(lasts)
            if not is_unpacked:
                unpack(sketch.codes, origin, scratch.octets[: layout.cells[cell].last - origin])
                is_unpacked = True
            octets = scratch.octets[start - origin : end - origin]
            shared_products(octets, probes.weights, visitors, scratch.sums)
        for member in range(members):
            visitor, first, last = visitors[member], firsts[member], lasts[member]
            cap = plan.row_cap if is_full(tally, visitor) else 1.0
            sums = scratch.sums[member, (first - start) * LANES if members == TILE else 0 :]
            if members < TILE:
                multiply(layout, sketch, first, last, probes.weights[visitor], sums)
            bound = row_bound(layout, probes, visitor, cell, cap)
            scores = open_scores(layout, probes, tally, goal, visitor)
            survivors, reach = scratch.survivors, range(first, last)
            count = sift(
                layout, sketch, probes, bound, scores, goal, source, survivors, visitor, reach, sums
            )
            examine_likely(layout, probes, tally, goal, source, survivors, visitor, count)
        members = 0
    return blocks


@helper
def _blocks_in_reach(
    layout: Layout, plan: Plan, probes: Probes, tally: Tally, goal: Goal, query: int, cell: int
) -> tuple[int, int]:
    """The run of a cell's blocks that could hold a better hit."""
    bound = cell_bound(layout, probes, query, cell, plan.cell_cap if is_full(tally, query) else 1.0)
    scores = scores_of(layout, probes, query, window(tally, goal, query))
    facts, shells = layout.cells[cell], layout.shells
    if not may_reach(bound, facts.inner, facts.outer, scores):
        return 0, 0
    first, last = facts.first + 0, facts.last + 0
    while first < last and not may_reach(bound, shells[first, 0], shells[first, 1], scores):
        first += 1
    while first < last and not may_reach(bound, shells[last - 1, 0], shells[last - 1, 1], scores):
        last -= 1
    return first, last
