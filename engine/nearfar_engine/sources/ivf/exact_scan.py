"""The exact scan of one cell, for one query or for many that share each load of its codes."""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Ints, Longs
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.jit import allocating, helper
from nearfar_engine.kernels.lanes import LANES, load, prefetch, store
from nearfar_engine.kernels.scratch import aligned_words
from nearfar_engine.scoring.metrics import MANHATTAN
from nearfar_engine.sources.ivf.bounds import (
    Context,
    estimate_block,
    list_window,
    row_bound,
    trailing_gain,
)
from nearfar_engine.sources.ivf.candidates import (
    Bounds,
    Candidates,
    add_block,
    candidate_lanes,
    drop_ruled_out,
    new_candidates,
    rerank_all,
    rerank_likely,
    take_likely,
)
from nearfar_engine.sources.ivf.codes import TILE, ScalarCodes, block_sums, shared_products, unpack
from nearfar_engine.sources.ivf.partition import Partition

_TRAILING_AHEAD = 12


class ExactScan(NamedTuple):
    """The state of one scan."""

    codes: ScalarCodes
    visits: Longs
    """[(query, first block, end of blocks), visit]: who is to scan the current cell."""
    unpacked: Ints
    """[block, word, lane]: that cell's codes, at a byte each."""
    sums: Ints
    """[query of a tile, slot]"""
    blocks: Ints
    """The blocks in which a query has a candidate."""
    lists: Candidates


@allocating
def new_exact_scan(partition: Partition, codes: ScalarCodes, queries: int) -> ExactScan:
    blocks, words = partition.most_blocks * (queries >= TILE), codes.words.shape[1] // 3 * 4
    return ExactScan(
        codes,
        np.empty((3, queries), np.int64),
        aligned_words(blocks * words * LANES).reshape(blocks, words, LANES),
        np.empty((TILE, partition.most_blocks * LANES), np.int32),
        np.empty(partition.most_blocks, np.int32),
        new_candidates(partition, queries),
    )


@helper
def scan_exactly(
    context: Context, state: ExactScan, cell: int, visits: int, most_likely: int, most_deferred: int
) -> None:
    """Bound the cell's rows for the first `visits` of the state, and re-rank the likely ones."""
    codes, weights, metric = state.codes, context.prepared.weights, context.search.metric
    queries, firsts, ends = state.visits[0], state.visits[1], state.visits[2]
    record = context.partition.cells[cell]
    tiled = 0 if metric == MANHATTAN else visits - visits % TILE
    if tiled:
        unpack(codes.words, wide(record.first), state.unpacked[: record.last - record.first])
    start = 0
    for visit in range(visits):
        query, blocks = queries[visit], range(firsts[visit], ends[visit])
        if visit >= tiled:
            start = blocks.start
            _sum_blocks(metric, codes, blocks, weights[query], state.sums[visit % TILE])
        elif visit % TILE == 0:
            tile = slice(visit, visit + TILE)
            start = min(firsts[tile])
            unpacked = state.unpacked[start - record.first : max(ends[tile]) - record.first]
            shared_products(unpacked, weights, queries[tile], state.sums)
        sums = state.sums[visit % TILE, (blocks.start - start) * LANES :]
        _list_candidates(context, state, query, cell, blocks, sums)
        rerank_exact_list(context, state, query, most_likely, most_deferred)


@helper
def _sum_blocks(metric: int, codes: ScalarCodes, blocks: range, weights: Ints, sums: Ints) -> None:
    """Their terms are fetched meanwhile: that run is too short for the hardware to notice."""
    for block in blocks:
        for term in range(4):
            prefetch(codes.terms, (4 * block + term) * LANES)
        store(sums, (block - blocks.start) * LANES, block_sums(metric, codes.words, block, weights))


@helper
def _list_candidates(
    context: Context, state: ExactScan, query: int, cell: int, blocks: range, sums: Ints
) -> None:
    """The first loop has no branch, since few blocks pass it."""
    bound, span, count = row_bound(context, query, cell), list_window(context, query), 0

    def bounds_of(block: int) -> Bounds:
        return estimate_block(bound, state.codes, block, load(sums, (block - blocks.start) * LANES))

    for block in blocks:
        state.blocks[np.uint64(count)] = block
        count += candidate_lanes(bounds_of(block), span) != 0
    for at in range(count):
        block = wide(state.blocks[at])
        add_block(context, state.lists, query, block, bounds_of(block), span)


@helper
def rerank_exact_list(
    context: Context, state: ExactScan, query: int, most_likely: int, most_deferred: int
) -> None:
    """Re-rank the likely rows past `most_likely`, and the whole list past `most_deferred`."""
    codes, lists, width = state.codes, state.lists, state.codes.trailing.shape[1]
    if lists.likely[query] > most_likely:
        take_likely(context, lists, query)
        rerank_likely(context, lists, query)
    if lists.sizes[query] <= most_deferred:
        return
    if width:
        drop_ruled_out(context, lists, query)
        slots = lists.slots[query, : lists.sizes[query]]
        for at in range(len(slots)):
            coming = slots[min(at + _TRAILING_AHEAD, len(slots) - 1)]
            for column in range(0, width, 64):
                prefetch(codes.trailing, coming * width + column)
            lists.optimistic[query, at] -= trailing_gain(context, codes, query, wide(slots[at]))
    rerank_all(context, lists, query)
