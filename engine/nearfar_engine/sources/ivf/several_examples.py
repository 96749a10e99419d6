"""The exact scan of one cell, for a query with several examples.

A row's distance is the least over the examples, so the least of their lower bounds and the least
of their upper bounds enclose it. An example that is too far from the cell to matter is skipped, and
a block is dropped as soon as one example is provably too close to all its rows, as `furthest`
needs.

Each example's surrogates have a scale of their own, so the bounds are held in a *common unit*: the
distance, or for the Euclidean metric its square.
"""

import math
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Ints, Longs
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.deadline import has_passed
from nearfar_engine.kernels.heaps import heapify, pop
from nearfar_engine.kernels.jit import allocating, helper, subroutine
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
from nearfar_engine.kernels.topk import is_allowed
from nearfar_engine.scoring.boosts import Span, boost_of
from nearfar_engine.scoring.metrics import EUCLIDEAN, MANHATTAN, prefetch_row
from nearfar_engine.scoring.rerank import examples_of, rerank_among, window
from nearfar_engine.sources.ivf.bounds import (
    Context,
    as_surrogates,
    boosts_in_block,
    estimate_block,
    row_bound,
    typical_distance,
    unpruned_blocks,
)
from nearfar_engine.sources.ivf.codes import ScalarCodes, block_sums
from nearfar_engine.sources.ivf.partition import Partition

_EVERY_LANE = (1 << LANES) - 1
_ROWS_AHEAD = 4
_MANY_EXAMPLES = 32


class ExamplesScan(NamedTuple):
    """The state of one visit to a cell. Blocks and slots count from the first that it reads."""

    examples: Longs
    """The examples that may be the closest to a hit, as a heap with `closeness` as its keys."""
    closeness: Doubles
    near_blocks: Longs
    """[example, (first, end)]: the blocks in which it may be the closest to a hit."""
    open_lanes: Ints
    """For each block, a bit for each row that no example is provably too close to."""
    lower: Doubles
    """With `upper`, the bounds on each slot's distance."""
    upper: Doubles
    slots: Ints
    """The slots whose rows may need a true distance."""


@allocating
def new_examples_scan(partition: Partition, examples: int) -> ExamplesScan:
    blocks = partition.most_blocks if examples else 0
    return ExamplesScan(
        np.empty(examples, np.int64),
        np.empty(examples),
        np.empty((examples, 2), np.int64),
        np.empty(blocks, np.int32),
        np.empty(blocks * LANES),
        np.empty(blocks * LANES),
        np.empty(blocks * LANES, np.int32),
    )


@subroutine
def scan_by_examples(
    context: Context, codes: ScalarCodes, state: ExamplesScan, query: int, cell: int, boosts: Span
) -> None:
    span = window(context.search, query, boosts)
    count, blocks = _list_examples(context, state, examples_of(context.search, query), cell, span)
    if len(blocks) and _bound_rows(context, codes, state, count, cell, blocks, span[0]):
        _rerank_open_rows(context, state, query, count, blocks)


@helper
def _list_examples(
    context: Context, state: ExamplesScan, examples: range, cell: int, span: Span
) -> tuple[int, range]:
    """Give the number of examples that matter in a cell, and the blocks that may hold a hit.

    Such a block may be near enough to some example, and far enough from every one.
    """
    record, count = context.partition.cells[cell], wide(0)
    far_first, far_end = wide(record.first), wide(record.last)  # An intersection: all, so far.
    near_first, near_end = far_end, far_first  # A union: none, so far.
    for example in examples:
        low, high = as_surrogates(context, example, span)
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
    state: ExamplesScan,
    count: int,
    cell: int,
    blocks: range,
    low: float,
) -> bool:
    """Bound the rows by one example after another, the closest first, while any row is open."""
    metric, still_open = context.search.metric, len(blocks)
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
def _rerank_open_rows(
    context: Context, state: ExamplesScan, query: int, count: int, blocks: range
) -> None:
    """Re-rank the rows whose bounds overlap their windows."""
    search, rows = context.search, context.partition.rows[blocks.start * LANES :]
    nearby, listed = state.examples[:count], 0
    # Emptying the heap of examples has sorted it. The closest ones are most telling, and go first.
    for at in range(count // 2):
        nearby[at], nearby[-1 - at] = nearby[-1 - at], nearby[at]

    def window_for(boosts: Span) -> Span:
        low, high = window(search, query, boosts)
        return _in_common_unit(search.metric, low), _in_common_unit(search.metric, high)

    for block in blocks:
        first_slot = (block - blocks.start) * LANES
        low, high = window_for(boosts_in_block(context, block))
        lanes = at_most(load(state.lower, first_slot), high)
        lanes &= at_least(load(state.upper, first_slot), low)
        lanes &= state.open_lanes[block - blocks.start]
        while lanes:
            slot, lanes = first_slot + lowest_bit(lanes), lanes & (lanes - 1)
            state.slots[listed] = slot
            listed += rows[slot] >= 0 and is_allowed(search.eligibility.allowed, wide(rows[slot]))
    for at in range(-_ROWS_AHEAD, listed):
        if at + _ROWS_AHEAD < listed:
            prefetch_row(search.vectors, wide(rows[state.slots[at + _ROWS_AHEAD]]))
        if count > _MANY_EXAMPLES and has_passed(search.deadline):
            return
        if at >= 0:
            slot = state.slots[at]
            boost = boost_of(search.boosts, wide(rows[slot]))
            low, high = window_for((boost, boost))
            if state.lower[slot] <= high and state.upper[slot] >= low:
                rerank_among(search, query, wide(rows[slot]), boost, nearby)


@helper
def _in_common_unit(metric: int, distance: float) -> float:
    return distance * abs(distance) if metric == EUCLIDEAN else distance
