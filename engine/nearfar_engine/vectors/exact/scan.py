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
from nearfar_engine.vectors.core.topk import (
    BEST,
    SearchParams,
    SegmentView,
    TopK,
    is_done,
    is_full,
    window,
)
from nearfar_engine.vectors.exact.bounds import (
    cell_bound,
    estimate_block,
    may_overlap,
    multiply,
    row_bound,
    row_scores,
    scores_of,
)
from nearfar_engine.vectors.exact.candidates import (
    Candidates,
    new_candidates,
    open_scores,
    prune,
    rerank_deferred,
    rerank_likely,
)
from nearfar_engine.vectors.exact.codes import ScalarCodes
from nearfar_engine.vectors.exact.products import TILE, shared_products, unpack
from nearfar_engine.vectors.exact.queries import PreparedQueries, prepare_queries
from nearfar_engine.vectors.ivf.partition import Partition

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
    priorities: Doubles
    """With `cells`, a heap of the cells that the leading query has yet to visit."""
    cells: Longs
    visits: Longs
    """The query, first block and last block of each visit that waits to share a pass."""
    octets: Ints
    """[block, word, lane]: the cell that they share, unpacked."""
    sums: Ints
    candidates: Candidates


@kernel
def scan(
    partition: Partition,
    codes: ScalarCodes,
    plan: Plan,
    topk: TopK,
    params: SearchParams,
    view: SegmentView,
) -> int:
    """Bring the tally up to date with a segment. Returns the number of rows that were bounded."""
    queries, cells = len(topk.queries), len(partition.cells)
    prepared = prepare_queries(partition, codes.turn, topk.queries)
    scratch = _Scratch(
        np.zeros((queries, cells), np.bool_),
        np.empty(cells),
        np.empty(cells, np.int64),
        np.empty((3, TILE), np.int64),
        _room_to_unpack(codes, partition.most_blocks if queries >= TILE else 0),
        np.empty((TILE, partition.most_blocks * LANES), np.int32),
        new_candidates(partition, queries),
    )
    leading, blocks, step = min(plan.leading, cells), 0, 0
    # One loop serves both phases, so that `_visit` is compiled once.
    while step < queries * leading + (cells if leading < cells else 0):
        if step < queries * leading:
            query, remaining = step // leading, cells - step % leading
            if is_done(topk, params, query):
                step = (query + 1) * leading
                continue
            if remaining == cells:
                _rate_cells(partition, prepared, params, scratch, query)
            pop(scratch.priorities, scratch.cells, remaining)
            cell, group = scratch.cells[remaining - 1], range(query, query + 1)
        else:
            cell, group = step - queries * leading, range(queries)
        blocks += _visit(partition, codes, plan, prepared, topk, params, view, scratch, cell, group)
        step += 1
    rerank_deferred(partition, codes, prepared, topk, params, view, scratch.candidates)
    return blocks * LANES


@kernel
def scan_bounds(
    partition: Partition,
    codes: ScalarCodes,
    prepared: PreparedQueries,
    cells: Longs,
    slots: Longs,
    distances: Doubles,
) -> Doubles:
    """For calibration: [(true score, centre, width), (cell bound, row bound), query, hit]"""
    found = np.empty((3, 2, *slots.shape))
    sums, lanes = np.empty(LANES, np.int32), np.empty((2, LANES), np.float32)
    for query in range(len(slots)):
        for hit in range(slots.shape[1]):
            cell, distance, out = cells[query, hit], distances[query, hit], found[:, :, query, hit]
            block, lane = divmod(slots[query, hit], LANES)
            scores = scores_of(partition, prepared, query, (distance, distance))
            out[0, 0], out[0, 1] = scores[0], row_scores(partition, scores)[0]

            base, curve, lever, _ = cell_bound(partition, prepared, query, cell, 1.0)
            radius = partition.block_radii[block, 1]
            out[1, 0], out[2, 0] = base + curve * radius**2, 2 * lever * radius

            multiply(partition, codes, block, block + 1, prepared.weights[query], sums)
            bound = row_bound(partition, prepared, query, cell, 1.0)
            estimates, errors = estimate_block(bound, codes, block, load(sums, 0))
            store(lanes, 0, estimates)
            store(lanes, LANES, errors)
            out[1, 1], out[2, 1] = lanes[0, lane], lanes[1, lane]
    return found


@kernel
def _room_to_unpack(codes: ScalarCodes, blocks: int) -> Ints:
    """It starts on a cache line."""
    words = codes.words.shape[1] // 3 * 4
    room = np.empty((blocks * words + 1) * LANES, np.int32)
    start = -np.int64(room.ctypes.data) // 4 % LANES
    return room[start : start + blocks * words * LANES].reshape(blocks, words, LANES)


@helper
def _rate_cells(
    partition: Partition,
    prepared: PreparedQueries,
    params: SearchParams,
    scratch: _Scratch,
    query: int,
) -> None:
    """A cell is promising if a lucky row in it lies at or beyond what is wanted."""
    low, high = scores_of(partition, prepared, query, (params.low, params.high))
    if params.keep == BEST:
        low = high = low if params.sign > 0 else high
    for cell in range(len(partition.cells)):
        base, curve, lever, _ = cell_bound(partition, prepared, query, cell, _HOPE)
        radius = partition.cells[cell].typical
        typical = base + curve * radius**2
        gap = max(typical - high, low - typical)
        scratch.priorities[cell] = 2 * lever * radius - (
            gap if gap < np.inf else params.sign * typical
        )
        scratch.cells[cell] = cell
    heapify(scratch.priorities, scratch.cells, len(partition.cells))


@helper
def _visit(
    partition: Partition,
    codes: ScalarCodes,
    plan: Plan,
    prepared: PreparedQueries,
    topk: TopK,
    params: SearchParams,
    view: SegmentView,
    scratch: _Scratch,
    cell: int,
    group: range,
) -> int:
    """Search one cell for each query of the group that has not seen it and cannot skip it."""
    can_share = partition.transform.metric != MANHATTAN
    visitors, firsts, lasts = scratch.visits[0], scratch.visits[1], scratch.visits[2]
    members = blocks = start = 0
    origin, is_unpacked = partition.cells[cell].first + 0, False
    for query in group:
        if not scratch.visited[query, cell]:
            scratch.visited[query, cell] = True
            first, last = _unpruned_blocks(partition, plan, prepared, topk, params, query, cell)
            visitors[members], firsts[members], lasts[members] = query, first, last
            members += first < last
            blocks += last - first
        if can_share and members < TILE and query + 1 < group.stop:
            continue
        if members == TILE:
            start, end = min(firsts), max(lasts)
            if not is_unpacked:
                unpack(codes.words, origin, scratch.octets[: partition.cells[cell].last - origin])
                is_unpacked = True
            octets = scratch.octets[start - origin : end - origin]
            shared_products(octets, prepared.weights, visitors, scratch.sums)
        for member in range(members):
            visitor, first, last = visitors[member], firsts[member], lasts[member]
            cap = plan.row_cap if is_full(topk, visitor) else 1.0
            sums = scratch.sums[member, (first - start) * LANES if members == TILE else 0 :]
            if members < TILE:
                multiply(partition, codes, first, last, prepared.weights[visitor], sums)
            bound = row_bound(partition, prepared, visitor, cell, cap)
            scores = open_scores(partition, prepared, topk, params, visitor)
            candidates, run = scratch.candidates, range(first, last)
            count = prune(
                partition,
                codes,
                prepared,
                bound,
                scores,
                params,
                view,
                candidates,
                visitor,
                run,
                sums,
            )
            rerank_likely(partition, prepared, topk, params, view, candidates, visitor, count)
        members = 0
    return blocks


@helper
def _unpruned_blocks(
    partition: Partition,
    plan: Plan,
    prepared: PreparedQueries,
    topk: TopK,
    params: SearchParams,
    query: int,
    cell: int,
) -> tuple[int, int]:
    """The run of a cell's blocks that could hold a better hit."""
    bound = cell_bound(
        partition, prepared, query, cell, plan.cell_cap if is_full(topk, query) else 1.0
    )
    scores = scores_of(partition, prepared, query, window(topk, params, query))
    scalars, block_radii = partition.cells[cell], partition.block_radii
    if not may_overlap(bound, scalars.inner, scalars.outer, scores):
        return 0, 0
    first, last = scalars.first + 0, scalars.last + 0
    while first < last and not may_overlap(
        bound, block_radii[first, 0], block_radii[first, 1], scores
    ):
        first += 1
    while first < last and not may_overlap(
        bound, block_radii[last - 1, 0], block_radii[last - 1, 1], scores
    ):
        last -= 1
    return first, last
