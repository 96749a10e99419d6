"""The look-up scan of one cell: from its blocks, through the signs, to lists of candidates."""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Ints, Mask
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import (
    LANES,
    Lanes,
    at_least,
    at_most,
    element,
    load,
    splat,
    store,
)
from nearfar_engine.kernels.scratch import aligned_words
from nearfar_engine.vectors.approximate.bounds import (
    SignBound,
    estimate_block,
    sign_bound,
    split_query,
)
from nearfar_engine.vectors.approximate.budget import (
    ALLOWANCE,
    candidates_cost,
    look_up_cost,
    opening_balance,
)
from nearfar_engine.vectors.approximate.candidates import (
    CandidateLists,
    append,
    keep_allowed,
    new_candidate_lists,
    rerank_candidates,
)
from nearfar_engine.vectors.approximate.codes import ALL_SIGNS, PREFIX, RabitqCodes
from nearfar_engine.vectors.approximate.margins import Margins
from nearfar_engine.vectors.approximate.products import Sums, add_up_entries, sums_at
from nearfar_engine.vectors.approximate.queries import (
    RotatedQueries,
    new_rotated_queries,
    rotate_query,
)
from nearfar_engine.vectors.core.topk import SearchParams, SegmentView, TopK
from nearfar_engine.vectors.exact.bounds import CellBound, Scores
from nearfar_engine.vectors.exact.candidates import MOST_DEFERRED, threshold
from nearfar_engine.vectors.exact.queries import PreparedQueries
from nearfar_engine.vectors.ivf.partition import Partition

MOST_LIKELY = 8
"""Likely rows wait until there are more than this, so that their memory reads overlap."""
_LANE_NUMBERS = np.arange(LANES, dtype=np.int32)


class LookUpScan(NamedTuple):
    """The state of one scan."""

    codes: RabitqCodes
    margins: Margins
    rotated: RotatedQueries
    exact_row_cost: float
    balances: Doubles
    """For each query, that of `budget`; NaN before its first visit."""
    is_used: Mask
    """For each query, whether it has scanned a cell in this way."""
    blocks: Ints
    """The blocks of the current cell that a stage reads."""
    sums: Sums
    passed: Ints
    """The positions in `blocks` of those in which the stage leaves a row open."""
    likely: CandidateLists
    deferred: CandidateLists


@kernel
def new_look_up_scan(
    partition: Partition, codes: RabitqCodes, margins: Margins, queries: int, exact_row_cost: float
) -> LookUpScan:
    slots = partition.most_blocks * LANES if margins.signs else 0
    return LookUpScan(
        codes,
        margins,
        new_rotated_queries(queries, codes.rotation.orders.shape[1] if slots else 0),
        exact_row_cost,
        np.full(queries, np.nan),
        np.zeros(queries, np.bool_),
        np.empty(partition.most_blocks + LANES, np.int32),
        Sums(aligned_words(slots), aligned_words(slots).view(np.float32)),
        np.empty(partition.most_blocks, np.int32),
        new_candidate_lists(queries, slots + MOST_LIKELY),
        new_candidate_lists(queries, slots + min(MOST_DEFERRED, slots * len(partition.cells))),
    )


@helper
def scan_by_look_up(
    partition: Partition,
    prepared: PreparedQueries,
    params: SearchParams,
    view: SegmentView,
    state: LookUpScan,
    query: int,
    cell: int,
    centre: CellBound,
    blocks: range,
    scores: Scores,
) -> bool:
    """List the candidates among a cell's blocks, or return False to leave it to the exact scan."""
    codes, margins, balances = state.codes, state.margins, state.balances
    count, groups = len(blocks), len(codes.signs)
    exact_cost = state.exact_row_cost * LANES * count
    if look_up_cost(count, groups) >= exact_cost:
        return False
    if np.isnan(balances[query]):
        balances[query] = opening_balance(
            partition, codes, prepared, query, scores, state.exact_row_cost
        )
    if balances[query] < 0:
        balances[query] += ALLOWANCE * exact_cost
        return False
    scales = state.rotated.scales[query]
    if scales.step == 0:
        rotate_query(codes.rotation, prepared.points[query], state.rotated, query)

    for at in range(0, count, LANES):
        store(state.blocks, at, load(_LANE_NUMBERS, 0) + (blocks.start + at))
    split = split_query(partition, prepared, query, cell)
    relative = scores[0] - centre.base - centre.slack, scores[1] - centre.base + centre.slack
    if margins.prefix:
        balances[query] -= look_up_cost(count, 1)
        bound = sign_bound(codes, scales, split, 1, margins.prefix)
        count = _test_blocks(state, query, PREFIX, bound, relative, count)
        for at in range(count):
            state.blocks[at] = blocks.start + state.passed[at]
    if count:
        balances[query] -= look_up_cost(count, groups)
        bound = sign_bound(codes, scales, split, groups, margins.signs)
        count = _test_blocks(state, query, ALL_SIGNS, bound, relative, count)
        likely, deferred = state.likely.sizes[query], state.deferred.sizes[query]
        _list_candidates(params, state, query, cell, centre, bound, relative, count)
        if len(view.allowed):
            keep_allowed(partition, view, state.likely, query, likely)
            keep_allowed(partition, view, state.deferred, query, deferred)
        found = state.likely.sizes[query] - likely, state.deferred.sizes[query] - deferred
        cost = candidates_cost(codes, *found)
        if cost > exact_cost:
            state.likely.sizes[query], state.deferred.sizes[query] = likely, deferred
            return False
        balances[query] -= cost
    balances[query] += exact_cost
    state.is_used[query] = True
    return True


@helper
def _test_blocks(
    state: LookUpScan, query: int, stage: int, bound: SignBound, scores: Scores, count: int
) -> int:
    """Note which blocks have a row that may score within `scores`, and give their number."""
    codes, blocks, passed = state.codes, state.blocks[:count], 0
    groups, terms = 1 if stage == PREFIX else len(codes.signs), codes.sign_terms[stage]
    add_up_entries(codes.signs, groups, state.rotated.tables[query], blocks, state.sums)
    for at in range(count):
        sums = sums_at(state.sums, groups, at)
        estimates, errors = estimate_block(bound, terms, wide(element(blocks, at)), sums)
        state.passed[np.uint64(passed)] = at
        passed += _open_lanes(estimates, errors, scores) != 0
    return passed


@helper
def _open_lanes(estimates: Lanes, errors: Lanes, scores: Scores) -> int:
    lanes: int = at_most(estimates - errors, scores[1]) & at_least(estimates + errors, scores[0])
    return lanes


@helper
def _list_candidates(
    params: SearchParams,
    state: LookUpScan,
    query: int,
    cell: int,
    centre: CellBound,
    bound: SignBound,
    scores: Scores,
    count: int,
) -> None:
    """Append the open rows of the blocks that have passed all signs."""
    groups, terms = len(state.codes.signs), state.codes.sign_terms[ALL_SIGNS]
    least, cells = threshold(scores, params), splat(np.int32(cell))
    for at in state.passed[:count]:
        block = wide(element(state.blocks, at))
        estimates, errors = estimate_block(
            bound, terms, block, sums_at(state.sums, groups, wide(at))
        )
        lanes, signed = _open_lanes(estimates, errors, scores), estimates * -params.sign
        optimistic = signed + errors + (centre.slack - params.sign * centre.base)
        slots, likely = load(_LANE_NUMBERS, 0) + block * LANES, at_least(signed, least)
        if lanes & likely:
            append(state.likely, query, cells, slots, optimistic, lanes & likely)
        append(state.deferred, query, cells, slots, optimistic, lanes & ~likely)


@helper
def rerank_listed(
    partition: Partition,
    prepared: PreparedQueries,
    topk: TopK,
    params: SearchParams,
    view: SegmentView,
    state: LookUpScan,
    query: int,
    most: tuple[int, int],
) -> None:
    """Empty a query's likely list, and then its deferred one, if it holds more rows than `most`."""
    codes, margin, rotated = state.codes, state.margins.four_bit, state.rotated
    for kind in range(2):
        if (state.deferred.sizes[query] if kind else state.likely.sizes[query]) > most[kind]:
            lists = state.deferred if kind else state.likely
            rerank_candidates(
                partition, codes, margin, prepared, rotated, topk, params, view, lists, query
            )
