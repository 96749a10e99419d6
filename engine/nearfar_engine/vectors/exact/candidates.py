"""The rows that a scan's bounds cannot rule out, on their way to a true distance.

Those that look like hits are examined at once, which narrows the window. The others are hits only
with luck, and wait for the end of the scan. By then most are out of reach, and the queries of a
batch that need the same row fetch it together.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Doubles, Floats, Ints, Longs, Record
from nearfar_engine.kernels.heaps import heapify, pop
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import LANES, at_least, at_most, load, lowest_bit, prefetch, store
from nearfar_engine.vectors.core.metrics import prefetch_row
from nearfar_engine.vectors.core.topk import (
    SAMPLE,
    SearchParams,
    SegmentView,
    TopK,
    is_allowed,
    is_full,
    is_wanted,
    rerank,
    window,
)
from nearfar_engine.vectors.exact.bounds import (
    RowBound,
    candidate_blocks,
    estimate_block,
    row_scores,
    scores_of,
)
from nearfar_engine.vectors.exact.codes import LEVELS, TAIL, ScalarCodes
from nearfar_engine.vectors.exact.queries import PreparedQueries, product
from nearfar_engine.vectors.ivf.partition import Partition

MOST_DEFERRED = 4096
"""For each query, so that what it examines does not depend on the rest of its batch."""
_ROWS_AHEAD, _RESTS_AHEAD = 3, 12
_ENTRY = np.dtype(
    [
        ("query", np.int32),
        ("slot", np.int32),
        ("optimistic", np.float32),
        ("tails", np.float32),  # how much of the hope is the bound on the product of the tails
    ]
)


class Candidates(NamedTuple):
    """A row's *hope* is the best score that it could have, times minus the goal's sign."""

    blocks: Ints
    lanes: Floats
    optimistic_bounds: Doubles
    """With `rows`, those of one visit that do not wait."""
    rows: Longs
    fetching: Longs
    """For each query, such a row whose vector is on its way from memory, or -1."""
    deferred: Array
    """`_ENTRY` records, with one to spare."""
    counts: Longs
    """How many wait for each query, and last for all."""
    least: Doubles
    """The hope that each query asks for in the end."""


@kernel
def new_candidates(partition: Partition, queries: int) -> Candidates:
    slots = partition.most_blocks * LANES
    return Candidates(
        np.empty(partition.most_blocks, np.int32),
        np.empty(LANES, np.float32),
        np.empty(slots),
        np.empty(slots, np.int64),
        np.full(queries, -1),
        np.empty(queries * min(MOST_DEFERRED, len(partition.rows)) + 1, _ENTRY),
        np.zeros(queries + 1, np.int64),
        np.empty(queries),
    )


@helper
def open_scores(
    partition: Partition, prepared: PreparedQueries, topk: TopK, params: SearchParams, query: int
) -> tuple[float, float]:
    """The scores at which a row could still become a hit."""
    return row_scores(partition, scores_of(partition, prepared, query, window(topk, params, query)))


@helper
def _threshold(scores: tuple[float, float], params: SearchParams) -> float:
    return -scores[1] if params.sign > 0 else scores[0]


@helper
def _bound_by_rest(
    codes: ScalarCodes, prepared: PreparedQueries, params: SearchParams, entry: Record
) -> float:
    """After a turn, the cosine between the two tails takes the place of its bound."""
    cosine = product(codes.rests[entry.slot], prepared.rests[entry.query]) * (1 / LEVELS)
    rounding = (codes.turn.rest**0.5 + 1) * (0.5 / LEVELS)
    optimistic: float = entry.optimistic - entry.tails * (1 - rounding - params.sign * cosine)
    return optimistic


@helper
def prune(
    partition: Partition,
    codes: ScalarCodes,
    prepared: PreparedQueries,
    bound: RowBound,
    scores: tuple[float, float],
    params: SearchParams,
    view: SegmentView,
    candidates: Candidates,
    query: int,
    blocks: range,
    sums: Ints,
) -> int:
    """Collect the allowed rows whose bounds meet `scores`. Returns how many do not wait."""
    count, counts, least = 0, candidates.counts, _threshold(scores, params)
    for at in range(
        candidate_blocks(bound, codes, blocks, sums, params.sign, least, candidates.blocks)
    ):
        block = candidates.blocks[at] + 0
        own = load(sums, (block - blocks.start) * LANES)
        estimates, errors = estimate_block(bound, codes, block, own)
        lanes = at_most(estimates - errors, scores[1]) & at_least(estimates + errors, scores[0])
        likely = at_most(estimates, scores[1]) & at_least(estimates, scores[0])
        store(candidates.lanes, 0, errors - estimates * params.sign)
        while lanes:
            lane = lowest_bit(lanes)
            lanes &= lanes - 1
            row = partition.rows[block * LANES + lane]
            if not is_allowed(view.allowed, row):
                continue
            entry = candidates.deferred[counts[-1]]
            entry.query, entry.slot, entry.optimistic = (
                query,
                block * LANES + lane,
                candidates.lanes[lane],
            )
            entry.tails = bound.per_tail * codes.terms[block, TAIL, lane]
            if (likely >> lane & 1) == 0 and counts[query] < MOST_DEFERRED:
                counts[query] += 1
                counts[-1] += 1
            else:
                optimistic = (
                    _bound_by_rest(codes, prepared, params, entry)
                    if codes.turn.rest
                    else entry.optimistic
                )
                candidates.optimistic_bounds[count], candidates.rows[count] = optimistic, row
                count += 1
    return count


@helper
def rerank_likely(
    partition: Partition,
    prepared: PreparedQueries,
    topk: TopK,
    params: SearchParams,
    view: SegmentView,
    candidates: Candidates,
    query: int,
    count: int,
) -> None:
    """Best first. Each hit narrows the window, and once the best row is outside it, all are."""
    optimistic_bounds, rows = candidates.optimistic_bounds, candidates.rows
    if params.keep == SAMPLE:
        offered, count = count, 0
        for at in range(offered):
            optimistic_bounds[count], rows[count] = optimistic_bounds[at], rows[at]
            count += is_wanted(topk, params, query, view.offset + rows[at])
    heapify(optimistic_bounds, rows, count)
    for size in range(count, 0, -1):
        if optimistic_bounds[0] < _threshold(
            open_scores(partition, prepared, topk, params, query), params
        ):
            return
        pop(optimistic_bounds, rows, size)
        row = rows[size - 1]
        if is_full(topk, query):
            prefetch_row(view.vectors, row)
            candidates.fetching[query], row = row, candidates.fetching[query]
        elif size > 1:
            prefetch_row(view.vectors, rows[0])
        if row >= 0:
            rerank(topk, params, view, query, row)


@helper
def rerank_deferred(
    partition: Partition,
    codes: ScalarCodes,
    prepared: PreparedQueries,
    topk: TopK,
    params: SearchParams,
    view: SegmentView,
    candidates: Candidates,
) -> None:
    """End the scan: the rows being fetched, and then those that wait and are still in reach."""
    deferred, least, count = candidates.deferred, candidates.least, 0
    for query in range(len(topk.queries)):
        if candidates.fetching[query] >= 0:
            rerank(topk, params, view, query, candidates.fetching[query])
        least[query] = _threshold(open_scores(partition, prepared, topk, params, query), params)
    for at in range(candidates.counts[-1]):
        entry = deferred[at]
        is_open = entry.optimistic >= least[entry.query]
        deferred[count] = entry
        count += is_open
    if codes.turn.rest:
        count = _keep_by_rests(codes, prepared, params, deferred[:count], least)
    for at in range(count):
        prefetch_row(view.vectors, partition.rows[deferred[min(at + _ROWS_AHEAD, count - 1)].slot])
        rerank(topk, params, view, deferred[at].query + 0, partition.rows[deferred[at].slot] + 0)


@helper
def _keep_by_rests(
    codes: ScalarCodes,
    prepared: PreparedQueries,
    params: SearchParams,
    deferred: Array,
    least: Doubles,
) -> int:
    width, count = codes.turn.rest, 0
    for at in range(len(deferred)):
        coming = deferred[min(at + _RESTS_AHEAD, len(deferred) - 1)].slot
        for column in range(0, width, 64):
            prefetch(codes.rests, coming * width + column)
        entry = deferred[at]
        is_open = _bound_by_rest(codes, prepared, params, entry) >= least[entry.query]
        deferred[count] = entry
        count += is_open
    return count
