"""The rows that a scan's bounds cannot rule out, on their way to a true distance.

Rows whose estimate is inside the top k are *likely*. They are re-ranked soon, which tightens the
threshold. Rows whose estimate is outside it, but whose error bound overlaps it, are *deferred* and
re-ranked last, against the final threshold. By then most are ruled out.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Ints, Longs
from nearfar_engine.kernels.bits import popcount, wide
from nearfar_engine.kernels.heaps import heapify, pop
from nearfar_engine.kernels.jit import allocating, helper, subroutine
from nearfar_engine.kernels.lanes import (
    LANE_NUMBERS,
    LANES,
    Lanes,
    at_least,
    at_most,
    load,
    lowest_bit,
    store_where,
)
from nearfar_engine.kernels.topk import is_allowed, is_full
from nearfar_engine.scoring.boosts import Span, boost_of, has_ranges
from nearfar_engine.scoring.metrics import prefetch_row
from nearfar_engine.scoring.query import SAMPLE
from nearfar_engine.scoring.rerank import is_wanted, rerank
from nearfar_engine.sources.ivf.bounds import (
    Context,
    boosts_in_block,
    code_window,
    list_window,
    threshold,
)
from nearfar_engine.sources.ivf.partition import Partition

MOST_LIKELY, MOST_DEFERRED = 4, 2048
"""In the sweep, rows wait until there are more than this, so that their memory reads overlap."""
Bounds = tuple[Lanes, Lanes]
"""The estimated surrogates of a block's rows, and their errors."""
_ROWS_AHEAD = 4


class Candidates(NamedTuple):
    """A list for each query, and a last one for the likely rows that are being re-ranked.

    They are held in columns, so that SIMD stores append a block's rows at once.
    """

    slots: Ints
    """[list, position]"""
    estimates: Floats
    """Signed like the optimistic bounds."""
    optimistic: Floats
    sizes: Longs
    deferred: Longs
    """How many rows at the start of each list are known not to be likely."""
    likely: Longs
    """How many of its other rows are likely."""
    keys: Doubles
    """With `positions`, room for a heap of the last list."""
    positions: Longs


@allocating
def new_candidates(partition: Partition, queries: int) -> Candidates:
    """A list can grow past `MOST_DEFERRED` by one cell, and a SIMD store writes one block more."""
    size = min(MOST_DEFERRED, len(partition.rows)) + (partition.most_blocks + 1) * LANES
    slots, estimates, optimistic = np.empty((3, queries + 1, size), np.int32)
    sizes, deferred, likely = np.zeros((3, queries + 1), np.int64)
    columns = estimates.view(np.float32), optimistic.view(np.float32)
    return Candidates(
        slots, *columns, sizes, deferred, likely, np.empty(size), np.empty(size, np.int64)
    )


@helper
def candidate_lanes(bounds: Bounds, span: Span) -> int:
    """A bit for each row that may lie within `span`."""
    estimates, errors = bounds
    lanes: int = at_most(estimates - errors, span[1]) & at_least(estimates + errors, span[0])
    return lanes


@helper
def add_block(
    context: Context, lists: Candidates, query: int, block: int, bounds: Bounds, span: Span
) -> None:
    """List the rows of a block that may lie within `span`, unless the mask or their own boosts
    leave them out."""
    search, (estimates, errors) = context.search, bounds
    signed, has_boosts = estimates * -search.params.sign, has_ranges(search.boosts)
    if has_boosts:
        span = code_window(context, query, boosts_in_block(context, block))
    lanes = untested = candidate_lanes(bounds, span)
    while untested and (
        has_boosts or len(search.eligibility.allowed) or search.params.keep == SAMPLE
    ):
        lane = lowest_bit(untested)
        row = wide(context.partition.rows[block * LANES + lane])
        is_kept = is_allowed(search.eligibility.allowed, row) & is_wanted(search, query, row)
        if has_boosts and is_kept and is_full(search.topk, query):
            least = _threshold_for(context, query, boost_of(search.boosts, row))
            is_kept = at_least(signed + errors, least) >> lane & 1 == 1
        lanes ^= (not is_kept) << lane  # Clear the row's bit, without a branch.
        untested &= untested - 1
    _append(lists, query, (load(LANE_NUMBERS, 0) + block * LANES, signed, signed + errors), lanes)
    lists.likely[query] += popcount(lanes & at_least(signed, threshold(context, span)))


@helper
def _append(
    lists: Candidates, number: int, columns: tuple[Lanes, Lanes, Lanes], lanes: int
) -> None:
    end = number * lists.slots.shape[1] + lists.sizes[np.uint64(number)]
    store_where(lists.slots, end, columns[0], lanes)
    store_where(lists.estimates, end, columns[1], lanes)
    store_where(lists.optimistic, end, columns[2], lanes)
    lists.sizes[np.uint64(number)] += popcount(lanes)


@helper
def _filter_list(
    context: Context, lists: Candidates, query: int, number: int, start: int, with_likely: bool
) -> None:
    """Go through a list from `start` on, and drop the rows that fail the query's threshold. The
    others go to the query's list or, `with_likely` and if they are likely, to the last."""
    least, size = threshold(context, list_window(context, query)), lists.sizes[number]
    lists.sizes[number] = start
    for done in range(start, size, LANES):
        at = number * lists.slots.shape[1] + done
        columns = load(lists.slots, at), load(lists.estimates, at), load(lists.optimistic, at)
        lanes = at_least(columns[2], least) & (1 << min(size - done, LANES)) - 1
        likely = lanes & at_least(columns[1], least) if with_likely else 0
        _append(lists, query, columns, lanes & ~likely)
        if likely:
            _append(lists, len(lists.sizes) - 1, columns, likely)


@helper
def take_likely(context: Context, lists: Candidates, query: int) -> int:
    """Move a query's likely rows to the last list, and give the number of that list."""
    _filter_list(context, lists, query, query, lists.deferred[query], True)
    return len(lists.sizes) - 1


@helper
def drop_ruled_out(context: Context, lists: Candidates, query: int) -> None:
    _filter_list(context, lists, query, query, wide(0), False)


@subroutine
def rerank_likely(context: Context, lists: Candidates, query: int) -> None:
    """Re-rank the last list, best first. Each hit tightens the threshold, and the rows that then
    fail it go back to the query's list."""
    number, keys, positions, count = len(lists.sizes) - 1, lists.keys, lists.positions, wide(0)
    slots, least = lists.slots[number], threshold(context, list_window(context, query))
    for at in range(lists.sizes[number]):
        keys[count], positions[count] = lists.estimates[number, at], at
        count += keys[count] >= least
    heapify(keys, positions, count)
    for at in range(min(count, _ROWS_AHEAD)):
        _prefetch_slot(context, wide(slots[positions[at]]))
    while count and keys[0] >= threshold(context, list_window(context, query)):
        best = positions[0]
        pop(keys, positions, count)
        count -= 1
        _prefetch_slot(context, wide(slots[positions[0]]))
        _rerank_slot(context, query, wide(slots[best]), lists.optimistic[number, best])
        lists.optimistic[number, best] = np.nan  # This fails every threshold.
    _filter_list(context, lists, query, number, wide(0), False)
    lists.deferred[query], lists.likely[query] = lists.sizes[query], 0


@subroutine
def rerank_all(context: Context, lists: Candidates, query: int) -> None:
    drop_ruled_out(context, lists, query)
    slots, optimistic, count = lists.slots[query], lists.optimistic[query], lists.sizes[query]
    for at in range(-_ROWS_AHEAD, count):
        least = threshold(context, list_window(context, query))
        if at + _ROWS_AHEAD < count and optimistic[at + _ROWS_AHEAD] >= least:
            _prefetch_slot(context, wide(slots[at + _ROWS_AHEAD]))
        if at >= 0 and optimistic[at] >= least:
            _rerank_slot(context, query, wide(slots[at]), optimistic[at])
    lists.sizes[query] = lists.deferred[query] = lists.likely[query] = 0


@helper
def _threshold_for(context: Context, query: int, boost: float) -> float:
    return threshold(context, code_window(context, query, (boost, boost)))


@helper
def _prefetch_slot(context: Context, slot: int) -> None:
    prefetch_row(context.search.vectors, wide(context.partition.rows[slot]))


@helper
def _rerank_slot(context: Context, query: int, slot: int, optimistic: float) -> None:
    """The row's own boost may rule it out, where that of its block could not."""
    row = wide(context.partition.rows[slot])
    boost = boost_of(context.search.boosts, row)
    if optimistic >= _threshold_for(context, query, boost):
        rerank(context.search, query, row, boost)
