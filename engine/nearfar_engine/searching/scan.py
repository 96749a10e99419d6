"""The exact scan of a segment for requests with boosts, several examples or masks of their own.

It uses the bounds of `exact/`. A row's distance is the least over the request's examples, so the
least of their lower bounds and the least of their upper bounds enclose it. The examples thus share
one threshold. One that is too far from a cell to matter is skipped there, and a block is dropped
as soon as one example is provably too close to all of its rows, as `furthest` needs.

A cell or a block is tested with the range of its rows' boosts, and a row with its own. All tests
are on distances; the "scores" that `exact/` speaks of are only those in its working units.
"""

import math
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Ints, Longs
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.heaps import heapify, pop
from nearfar_engine.kernels.jit import helper, kernel, unchecked
from nearfar_engine.kernels.lanes import (
    LANES,
    at_least,
    at_most,
    load,
    lowest_bit,
    minimum,
    multiply_add,
    splat,
    store,
    to_double,
)
from nearfar_engine.scoring.metrics import EUCLIDEAN, MANHATTAN, prefetch_row
from nearfar_engine.scoring.scoring import (
    Scoring,
    boost_of,
    distance_window,
    is_allowed_for,
    score_row,
)
from nearfar_engine.scoring.topk import SearchParams, SegmentView, TopK
from nearfar_engine.searching.cells import (
    BoostRanges,
    boost_ranges,
    range_at,
    typical_distance,
    visit_order,
)
from nearfar_engine.sources.ivf.exact.bounds import estimate_block, row_bound, unpruned_blocks
from nearfar_engine.sources.ivf.exact.codes import ScalarCodes
from nearfar_engine.sources.ivf.exact.context import Context, as_surrogates
from nearfar_engine.sources.ivf.exact.products import block_sums
from nearfar_engine.sources.ivf.exact.queries import prepare_queries
from nearfar_engine.sources.ivf.index import IvfIndex

_prepare_queries = unchecked(prepare_queries)
_EVERY_LANE = (1 << LANES) - 1
_ROWS_AHEAD = 4


def scan_for(
    index: IvfIndex,
    scoring: Scoring,
    topk: TopK,
    params: SearchParams,
    view: SegmentView,
    requests: Longs,
) -> None:
    """Bring the heaps of some of the requests up to date with a segment."""
    partition = index.partition
    context = Context(partition, _prepare_queries(partition, scoring.examples), topk, params, view)
    boosts = boost_ranges(partition, scoring.boosts[view.offset :])
    visits = visit_order(context, scoring.offsets, boosts, requests)
    _scan(context, index.codes, scoring, boosts, visits)


class _Visit(NamedTuple):
    """The state of one request's visit to a cell. Blocks and slots count from the cell's first.

    Each example's scores have a scale of their own, so the bounds are held in a *common unit*:
    the distance, or for the Euclidean metric its square.
    """

    examples: Longs
    """Those that may be the closest to a hit. They form a heap, with `closeness` as the keys."""
    closeness: Doubles
    near_blocks: Longs
    """[example, (first, end)]: the blocks in which it may be the closest to a hit."""
    open_lanes: Ints
    """For each block, a bit for each row that no example is provably too close to."""
    lower: Doubles
    """With `upper`, the bounds on each slot's distance."""
    upper: Doubles
    slots: Ints
    """Those whose rows may need a true distance."""


@unchecked
@kernel
def _scan(
    context: Context, codes: ScalarCodes, scoring: Scoring, boosts: BoostRanges, visits: Longs
) -> None:
    _, _, topk, params, _ = context
    examples, most_blocks = len(scoring.examples), context.partition.most_blocks
    state = _Visit(
        np.empty(examples, np.int64),
        np.empty(examples),
        np.empty((examples, 2), np.int64),
        np.empty(most_blocks, np.int32),
        np.empty(most_blocks * LANES),
        np.empty(most_blocks * LANES),
        np.empty(most_blocks * LANES, np.int32),
    )
    for visit in visits:
        request, cell = divmod(visit, len(context.partition.cells))
        window = distance_window(scoring, topk, params, request, range_at(boosts.cells, cell))
        own = range(scoring.offsets[request], scoring.offsets[request + 1])
        count, blocks = _list_examples(context, state, own, cell, window)
        if len(blocks) and _bound_rows(context, codes, state, count, cell, blocks, window[0]):
            _score_open_rows(context, scoring, boosts, state, request, count, blocks)


@helper
def _list_examples(
    context: Context, state: _Visit, examples: range, cell: int, window: tuple[float, float]
) -> tuple[int, range]:
    """Give the number of examples that matter in a cell, and the blocks that may hold a hit.

    Such a block may be near enough to some example, and far enough from every one.
    """
    record, count = context.partition.cells[cell], wide(0)
    far_first, far_end = wide(record.first), wide(record.last)  # An intersection: all, so far.
    near_first, near_end = far_end, far_first  # A union: none, so far.
    for example in examples:
        low, high = as_surrogates(context, example, window)
        near = unpruned_blocks(context, example, cell, (-np.inf, high))
        if len(near) == 0:
            continue
        near_first, near_end = min(near_first, near.start), max(near_end, near.stop)
        if low > -np.inf:
            far = unpruned_blocks(context, example, cell, (low, np.inf))
            far_first, far_end = max(far_first, far.start), min(far_end, far.stop)
            if far_first >= far_end:
                break
        state.near_blocks[example, 0], state.near_blocks[example, 1] = near.start, near.stop
        state.examples[count] = example
        state.closeness[count] = -typical_distance(context, example, cell, 0.0)
        count += 1
    return count, range(max(near_first, far_first), min(near_end, far_end))


@helper
def _bound_rows(
    context: Context,
    codes: ScalarCodes,
    state: _Visit,
    count: int,
    cell: int,
    blocks: range,
    low: float,
) -> bool:
    """Bound the rows by one example after another, the closest first, while any row is open."""
    metric, still_open = context.segment.metric, len(blocks)
    least = _in_common_unit(metric, low)
    for at in range(len(blocks)):
        state.open_lanes[at] = _EVERY_LANE
        store(state.lower, at * LANES, splat(np.inf))
        store(state.upper, at * LANES, splat(np.inf))
    heapify(state.closeness, state.examples, count)
    while count and still_open:
        pop(state.closeness, state.examples, count)
        count -= 1
        example = state.examples[count]
        bound, weights = row_bound(context, example, cell), context.prepared.weights[example]
        scalars, (first, end) = context.prepared.scalars[example], state.near_blocks[example]
        # Manhattan codes give plain distances, whereas the gain is that of their squares.
        unit = 1 / (math.sqrt(scalars.gain) if metric == MANHATTAN else scalars.gain)
        origin = splat(-scalars.shift)
        for block in range(max(first, blocks.start), min(end, blocks.stop)):
            at = block - blocks.start
            if state.open_lanes[at] == 0:
                continue
            sums = block_sums(metric, codes.words, block, weights)
            estimates, errors = estimate_block(bound, codes, block, sums)
            lower = multiply_add(to_double(estimates - errors), unit, origin)
            upper = multiply_add(to_double(estimates + errors), unit, origin)
            slot = at * LANES
            store(state.lower, slot, minimum(lower, load(state.lower, slot)))
            store(state.upper, slot, minimum(upper, load(state.upper, slot)))
            state.open_lanes[at] &= at_least(upper, least)  # Padding is NaN, and so fails.
            still_open -= state.open_lanes[at] == 0
    return still_open > 0


@helper
def _score_open_rows(
    context: Context,
    scoring: Scoring,
    boosts: BoostRanges,
    state: _Visit,
    request: int,
    count: int,
    blocks: range,
) -> None:
    """Compute the keys of the allowed rows whose bounds overlap their windows."""
    partition, _, topk, params, view = context
    # Emptying the heap of examples has sorted it, with the closest at its end.
    closest_first, rows = state.examples[:count][::-1], partition.rows[blocks.start * LANES :]

    def window_for(boost_range: tuple[float, float]) -> tuple[float, float]:
        low, high = distance_window(scoring, topk, params, request, boost_range)
        return _in_common_unit(view.metric, low), _in_common_unit(view.metric, high)

    listed = 0
    for block in blocks:
        first_slot = (block - blocks.start) * LANES
        low, high = window_for(range_at(boosts.blocks, block))
        lanes = at_most(load(state.lower, first_slot), high)
        lanes &= at_least(load(state.upper, first_slot), low)
        lanes &= state.open_lanes[block - blocks.start]
        while lanes:
            slot, lanes = first_slot + lowest_bit(lanes), lanes & (lanes - 1)
            state.slots[listed] = slot
            listed += rows[slot] >= 0 and is_allowed_for(scoring, request, view.offset + rows[slot])
    for at in range(-_ROWS_AHEAD, listed):
        if at + _ROWS_AHEAD < listed:
            prefetch_row(view.vectors, wide(rows[state.slots[at + _ROWS_AHEAD]]))
        if at >= 0:
            slot = state.slots[at]
            boost = boost_of(scoring, view.offset + rows[slot])
            low, high = window_for((boost, boost))
            if state.lower[slot] <= high and state.upper[slot] >= low:
                score_row(scoring, topk, params, view, request, wide(rows[slot]), closest_first)


@helper
def _in_common_unit(metric: int, distance: float) -> float:
    return distance * abs(distance) if metric == EUCLIDEAN else distance
