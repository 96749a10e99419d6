"""The rows that the proven bounds cannot rule out, on their way to a true distance.

Rows whose estimate is inside the top k are re-ranked at once, which tightens the threshold. Rows
whose estimate is outside it, but whose error bound overlaps it, are *deferred* and re-ranked last,
against the final threshold. By then most are ruled out, and the queries of a batch that need the
same row fetch it together.

A row's *optimistic bound* is the best score that it could have, signed so that higher is better.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Doubles, Floats, Ints, Longs, Record
from nearfar_engine.kernels.bits import wide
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
)
from nearfar_engine.vectors.exact.bounds import (
    RowBound,
    Scores,
    candidate_blocks,
    estimate_block,
    open_scores,
)
from nearfar_engine.vectors.exact.codes import LEVELS, TRAILING, ScalarCodes
from nearfar_engine.vectors.exact.queries import PreparedQueries, product
from nearfar_engine.vectors.ivf.partition import Partition

MOST_DEFERRED = 4096
"""For each query, so that what it re-ranks does not depend on the rest of its batch."""
_ROWS_AHEAD, _TRAILING_AHEAD = 3, 12
_ENTRY = np.dtype(
    [
        ("query", np.int32),
        ("slot", np.int32),
        ("optimistic", np.float32),
        ("trailing", np.float32),  # how much of that is the bound on the trailing product
    ]
)


class Candidates(NamedTuple):
    blocks: Ints
    lanes: Floats
    likely: Array
    """`_ENTRY` records: the candidates of one cell that are not deferred."""
    estimates: Doubles
    """With `order`, a heap of those, by their estimates. These are signed like the bounds."""
    order: Longs
    fetching: Longs
    """For each query, such a row whose vector is on its way from memory, or -1."""
    deferred: Array
    """`_ENTRY` records."""
    counts: Longs
    """How many are deferred for each query, and last for all."""
    thresholds: Doubles
    """The optimistic bound that each query asks for in the end."""


@kernel
def new_candidates(partition: Partition, queries: int) -> Candidates:
    slots = partition.most_blocks * LANES
    return Candidates(
        np.empty(partition.most_blocks, np.int32),
        np.empty((2, LANES), np.float32),
        np.empty(slots, _ENTRY),
        np.empty(slots),
        np.empty(slots, np.int64),
        np.full(queries, -1),
        np.empty(queries * min(MOST_DEFERRED, len(partition.rows)), _ENTRY),
        np.zeros(queries + 1, np.int64),
        np.empty(queries),
    )


@helper
def threshold(scores: Scores, params: SearchParams) -> float:
    """The optimistic bound that a row needs in order to score within `scores`."""
    return -scores[1] if params.sign > 0 else scores[0]


@helper
def _tightened(
    codes: ScalarCodes, prepared: PreparedQueries, params: SearchParams, entry: Record
) -> float:
    """An optimistic bound in which the trailing product takes the place of Cauchy-Schwarz."""
    width = codes.trailing.shape[1]
    along = product(codes.trailing[entry.slot], prepared.points[entry.query, -width:]) / LEVELS
    lost = (width**0.5 + 1) * 0.5 / LEVELS  # At most this much of a unit vector, in bytes.
    saved = prepared.scalars[entry.query].trailing * (1 - lost) - params.sign * along
    optimistic: float = entry.optimistic - 2 * entry.trailing * saved
    return optimistic


@helper
def prune(
    partition: Partition,
    codes: ScalarCodes,
    bound: RowBound,
    scores: Scores,
    params: SearchParams,
    view: SegmentView,
    candidates: Candidates,
    query: int,
    blocks: range,
    sums: Ints,
) -> int:
    """Collect the allowed rows whose bounds meet `scores`. Returns how many are not deferred."""
    count, counts, least = 0, candidates.counts, threshold(scores, params)
    listed = candidate_blocks(bound, codes, blocks, sums, params.sign, least, candidates.blocks)
    for at in range(listed):
        block = wide(candidates.blocks[at])
        own = load(sums, (block - blocks.start) * LANES)
        estimates, errors = estimate_block(bound, codes, block, own)
        lanes = at_most(estimates - errors, scores[1]) & at_least(estimates + errors, scores[0])
        likely = at_most(estimates, scores[1]) & at_least(estimates, scores[0])
        store(candidates.lanes, 0, estimates * -params.sign)
        store(candidates.lanes, LANES, errors - estimates * params.sign)
        while lanes:
            lane = lowest_bit(lanes)
            lanes &= lanes - 1
            slot = block * LANES + lane
            if not is_allowed(view.allowed, partition.rows[slot]):
                continue
            entry = candidates.likely[count]
            entry.query, entry.slot, entry.optimistic = query, slot, candidates.lanes[1, lane]
            entry.trailing = codes.terms[block, TRAILING, lane]
            if likely >> lane & 1 or counts[query] == MOST_DEFERRED:
                candidates.estimates[count] = candidates.lanes[0, lane]
                candidates.order[count] = count
                count += 1
            else:
                _defer(candidates, entry)
    return count


@helper
def _defer(candidates: Candidates, entry: Record) -> None:
    candidates.deferred[candidates.counts[-1]] = entry
    candidates.counts[entry.query] += 1
    candidates.counts[-1] += 1


@helper
def rerank_likely(
    partition: Partition,
    codes: ScalarCodes,
    prepared: PreparedQueries,
    topk: TopK,
    params: SearchParams,
    view: SegmentView,
    candidates: Candidates,
    query: int,
    count: int,
) -> None:
    """Best first. Each hit tightens the threshold, and the rows that then fail it are deferred."""
    likely, estimates, order = candidates.likely, candidates.estimates, candidates.order
    if params.keep == SAMPLE:
        offered, count = count, 0
        for at in range(offered):
            estimates[count], order[count] = estimates[at], at
            count += is_wanted(topk, params, query, view.offset + partition.rows[likely[at].slot])
    heapify(estimates, order, count)
    while count:
        least = threshold(open_scores(prepared, view.metric, topk, params, query), params)
        is_likely, entry = estimates[0] >= least, likely[order[0]]
        if not is_likely and candidates.counts[query] + count <= MOST_DEFERRED:
            for at in order[:count]:
                if likely[at].optimistic >= least:
                    _defer(candidates, likely[at])
            return
        pop(estimates, order, count)
        count -= 1
        if not is_likely and codes.trailing.shape[1]:
            entry.optimistic = _tightened(codes, prepared, params, entry)
        if entry.optimistic < least:
            continue
        row = wide(partition.rows[entry.slot])
        if is_full(topk, query):
            prefetch_row(view.vectors, row)
            candidates.fetching[query], row = row, candidates.fetching[query]
        elif count:
            prefetch_row(view.vectors, wide(partition.rows[likely[order[0]].slot]))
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
    """End the scan: the rows being fetched, and the deferred ones that can still be hits."""
    deferred, thresholds, count = candidates.deferred, candidates.thresholds, 0
    for query in range(len(topk.queries)):
        if candidates.fetching[query] >= 0:
            rerank(topk, params, view, query, candidates.fetching[query])
        scores = open_scores(prepared, view.metric, topk, params, query)
        thresholds[query] = threshold(scores, params)
    for at in range(candidates.counts[-1]):
        entry = deferred[at]
        is_open = entry.optimistic >= thresholds[entry.query]
        deferred[count] = entry
        count += is_open
    if codes.trailing.shape[1]:
        count = _keep_by_trailing(codes, prepared, params, deferred[:count], thresholds)
    for at in range(count):
        prefetch_row(view.vectors, partition.rows[deferred[min(at + _ROWS_AHEAD, count - 1)].slot])
        entry = deferred[at]
        rerank(topk, params, view, wide(entry.query), wide(partition.rows[entry.slot]))


@helper
def _keep_by_trailing(
    codes: ScalarCodes,
    prepared: PreparedQueries,
    params: SearchParams,
    deferred: Array,
    thresholds: Doubles,
) -> int:
    width, count = codes.trailing.shape[1], 0
    for at in range(len(deferred)):
        coming = deferred[min(at + _TRAILING_AHEAD, len(deferred) - 1)].slot
        for column in range(0, width, 64):
            prefetch(codes.trailing, coming * width + column)
        entry = deferred[at]
        is_open = _tightened(codes, prepared, params, entry) >= thresholds[entry.query]
        deferred[count] = entry
        count += is_open
    return count
