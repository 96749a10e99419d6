"""The look-up scan of one cell's RaBitQ codes, which works like FAISS's fast scan.

A budget keeps it from being slower than the exact scan, for any data and query.

Each query has a *balance*: the work that the look-up scan has saved, plus a small allowance of what
exact search costs. While the balance is negative, cells are scanned exactly. A cell is also handed
back to the exact scan if its candidates would cost more than that.

Costs are in the units of `scoring/costs.py`.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Ints, Mask
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.jit import allocating, helper
from nearfar_engine.kernels.lanes import LANE_NUMBERS, LANES, element, load, store
from nearfar_engine.kernels.scratch import aligned_words
from nearfar_engine.scoring.boosts import Span
from nearfar_engine.sources.ivf.bounds import Context, unpruned_blocks
from nearfar_engine.sources.ivf.candidates import (
    Candidates,
    add_block,
    candidate_lanes,
    drop_ruled_out,
    new_candidates,
    rerank_all,
    rerank_likely,
    take_likely,
)
from nearfar_engine.sources.ivf.partition import Partition
from nearfar_engine.sources.ivf.rabitq.bounds import (
    Margins,
    SignBound,
    bound_by_four_bits,
    estimate_by_signs,
    sign_bound,
)
from nearfar_engine.sources.ivf.rabitq.codes import (
    ALL_SIGNS,
    GROUP_BYTES,
    PREFIX,
    TERM_BYTES,
    RabitqCodes,
)
from nearfar_engine.sources.ivf.rabitq.queries import (
    RotatedQueries,
    Sums,
    add_up_entries,
    new_rotated_queries,
    rotate_query,
    sums_at,
)

ALLOWANCE = 0.02
"""Of the exact scan's cost. It is granted once at the start, and again as cells are scanned."""

_SAMPLED_CELLS = 16
_ROTATION_COST = 40_000
"""Of rotating 128 coordinates of a query and filling their tables."""
_VISIT_COST = 3000


class LookUpScan(NamedTuple):
    """The state of one scan."""

    codes: RabitqCodes
    margins: Margins
    rotated: RotatedQueries
    exact_row_cost: float
    balances: Doubles
    """Each query's saved work, which is its balance; NaN before its first visit."""
    is_used: Mask
    """For each query, whether it has scanned a cell in this way."""
    blocks: Ints
    """The blocks of the current cell that a stage reads."""
    sums: Sums
    passed: Ints
    """The positions in `blocks` of those in which the stage leaves a row open."""
    lists: Candidates


@allocating
def new_look_up_scan(
    partition: Partition, codes: RabitqCodes, margins: Margins, queries: int, exact_row_cost: float
) -> LookUpScan:
    slots, queries_here = partition.most_blocks * LANES, queries if margins.signs else 0
    return LookUpScan(
        codes,
        margins,
        new_rotated_queries(queries_here, codes.rotation.orders.shape[1]),
        exact_row_cost,
        np.full(queries_here, np.nan),
        np.zeros(queries, np.bool_),
        np.empty(partition.most_blocks + LANES, np.int32),
        Sums(aligned_words(slots), aligned_words(slots).view(np.float32)),
        np.empty(partition.most_blocks, np.int32),
        new_candidates(partition, queries_here),
    )


@helper
def scan_by_look_up(
    context: Context, state: LookUpScan, query: int, cell: int, blocks: range, span: Span
) -> bool:
    """List the candidates among a cell's blocks, or return False to leave it to the exact scan."""
    codes, margins, balances, lists = state.codes, state.margins, state.balances, state.lists
    count, groups, width = len(blocks), len(codes.signs), codes.rotation.orders.shape[1]
    exact_cost = state.exact_row_cost * LANES * count
    if look_up_cost(count, groups) >= exact_cost:
        return False
    if np.isnan(balances[query]):
        balances[query] = initial_balance(context, codes, query, span, state.exact_row_cost)
    if balances[query] < 0:
        balances[query] += ALLOWANCE * exact_cost
        return False
    point, scales = context.prepared.points[query], state.rotated.scales[query]
    if scales.step == 0:
        rotate_query(codes.rotation, point, state.rotated, query, margins.four_bit)

    for at in range(0, count, LANES):
        store(state.blocks, at, load(LANE_NUMBERS, 0) + (blocks.start + at))
    if margins.prefix:
        balances[query] -= look_up_cost(count, wide(1))
        bound = sign_bound(context, query, cell, scales, wide(1), width, margins.prefix)
        count = _test_blocks(state, query, wide(PREFIX), bound, span, count)
        for at in range(count):
            state.blocks[at] = blocks.start + state.passed[at]
    if count:
        balances[query] -= look_up_cost(count, groups)
        bound = sign_bound(context, query, cell, scales, groups, width, margins.signs)
        size, likely = lists.sizes[query], lists.likely[query]
        for at in state.passed[: _test_blocks(state, query, wide(ALL_SIGNS), bound, span, count)]:
            block, sums = wide(element(state.blocks, at)), sums_at(state.sums, groups, wide(at))
            bounds = estimate_by_signs(bound, codes.sign_terms[ALL_SIGNS], block, sums)
            add_block(context, lists, query, block, bounds, span)
        cost = candidates_cost(lists.sizes[query] - size, groups)
        if cost > exact_cost:
            lists.sizes[query], lists.likely[query] = size, likely
            return False
        balances[query] -= cost
    balances[query] += exact_cost
    state.is_used[query] = True
    return True


@helper
def _test_blocks(
    state: LookUpScan, query: int, stage: int, bound: SignBound, span: Span, count: int
) -> int:
    """Note which blocks have a row that may lie within `span`, and give their number."""
    codes, blocks, passed = state.codes, state.blocks[:count], 0
    groups, terms = 1 if stage == PREFIX else len(codes.signs), codes.sign_terms[stage]
    add_up_entries(codes.signs, groups, state.rotated.tables[query], blocks, state.sums)
    for at in range(count):
        sums = sums_at(state.sums, groups, at)
        bounds = estimate_by_signs(bound, terms, wide(element(blocks, at)), sums)
        state.passed[np.uint64(passed)] = at
        passed += candidate_lanes(bounds, span) != 0
    return passed


@helper
def rerank_look_up_list(
    context: Context, state: LookUpScan, query: int, most_likely: int, most_deferred: int
) -> None:
    """Re-rank the likely rows past `most_likely`, and the whole list past `most_deferred`."""
    codes, rotated, lists = state.codes, state.rotated, state.lists
    if lists.likely[query] > most_likely:
        bound_by_four_bits(
            context, codes, rotated, lists, query, take_likely(context, lists, query)
        )
        rerank_likely(context, lists, query)
    if lists.sizes[query] > most_deferred:
        drop_ruled_out(context, lists, query)
        bound_by_four_bits(context, codes, rotated, lists, query, query)
        rerank_all(context, lists, query)


@helper
def initial_balance(
    context: Context, codes: RabitqCodes, query: int, span: Span, exact_row_cost: float
) -> float:
    """The allowance on the blocks that the proven bounds leave, less the cost of the rotation."""
    cells, blocks = len(context.partition.cells), 0
    stride = max(cells // _SAMPLED_CELLS, 1)
    for cell in range(stride // 2, cells, stride):
        blocks += stride * len(unpruned_blocks(context, query, cell, span))
    return ALLOWANCE * blocks * LANES * exact_row_cost - _ROTATION_COST * len(codes.signs)


@helper
def candidates_cost(candidates: int, groups: int) -> float:
    """Most end at their four-bit codes. The figure for short vectors is higher, because their
    exact scan tends to run from the cache, which candidates do not."""
    return candidates * (2800.0 if groups == 1 else max(1800.0, 500.0 * groups))


@helper
def look_up_cost(blocks: int, groups: int) -> float:
    return _VISIT_COST + blocks * LANES * (groups * GROUP_BYTES + TERM_BYTES)
