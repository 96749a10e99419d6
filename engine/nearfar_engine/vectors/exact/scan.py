"""The exact scan of one cell, for one query or for many that share each load of its codes."""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Ints, Longs
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import LANES, prefetch, store
from nearfar_engine.kernels.scratch import aligned_words
from nearfar_engine.vectors.core.metrics import MANHATTAN
from nearfar_engine.vectors.core.topk import SearchParams, SegmentView, TopK
from nearfar_engine.vectors.exact.bounds import open_scores, row_bound
from nearfar_engine.vectors.exact.candidates import Candidates, new_candidates, prune, rerank_likely
from nearfar_engine.vectors.exact.codes import ScalarCodes
from nearfar_engine.vectors.exact.products import (
    TILE,
    byte_distances,
    byte_products,
    shared_products,
    unpack,
)
from nearfar_engine.vectors.exact.queries import PreparedQueries
from nearfar_engine.vectors.ivf.partition import Partition


class ExactScan(NamedTuple):
    """The state of one scan."""

    codes: ScalarCodes
    visits: Longs
    """[(query, first block, end of blocks), visit]: who is to scan the current cell."""
    unpacked: Ints
    """[block, word, lane]: that cell's codes, at a byte each."""
    sums: Ints
    """[query of a tile, slot]"""
    candidates: Candidates


@kernel
def new_exact_scan(partition: Partition, codes: ScalarCodes, queries: int) -> ExactScan:
    blocks, words = partition.most_blocks * (queries >= TILE), codes.words.shape[1] // 3 * 4
    return ExactScan(
        codes,
        np.empty((3, queries), np.int64),
        aligned_words(blocks * words * LANES).reshape(blocks, words, LANES),
        np.empty((TILE, partition.most_blocks * LANES), np.int32),
        new_candidates(partition, queries),
    )


@helper
def add_visit(state: ExactScan, visits: int, query: int, blocks: range) -> int:
    state.visits[0, visits] = query
    state.visits[1, visits], state.visits[2, visits] = blocks.start, blocks.stop
    return visits + 1


@helper
def scan_exactly(
    partition: Partition,
    prepared: PreparedQueries,
    topk: TopK,
    params: SearchParams,
    view: SegmentView,
    state: ExactScan,
    cell: int,
    visits: int,
) -> None:
    """Bound the cell's rows for the first `visits` of the state, and re-rank the likely ones."""
    codes, candidates = state.codes, state.candidates
    queries, firsts, ends = state.visits[0], state.visits[1], state.visits[2]
    tiled = 0 if view.metric == MANHATTAN else visits - visits % TILE
    origin, start = wide(partition.cells[cell].first), 0
    if tiled:
        unpack(codes.words, origin, state.unpacked[: partition.cells[cell].last - origin])
    for visit in range(visits):
        query, blocks = queries[visit], range(firsts[visit], ends[visit])
        if visit >= tiled:
            start = blocks.start
            _sum_blocks(
                view.metric, codes, blocks, prepared.weights[query], state.sums[visit % TILE]
            )
        elif visit % TILE == 0:
            tile = slice(visit, visit + TILE)
            start = min(firsts[tile])
            unpacked = state.unpacked[start - origin : max(ends[tile]) - origin]
            shared_products(unpacked, prepared.weights, queries[tile], state.sums)
        sums = state.sums[visit % TILE, (blocks.start - start) * LANES :]
        bound = row_bound(partition, prepared, query, cell)
        scores = open_scores(prepared, view.metric, topk, params, query)
        count = prune(
            partition, codes, bound, scores, params, view, candidates, query, blocks, sums
        )
        rerank_likely(partition, codes, prepared, topk, params, view, candidates, query, count)


@helper
def _sum_blocks(metric: int, codes: ScalarCodes, blocks: range, weights: Ints, sums: Ints) -> None:
    """Their terms are fetched meanwhile: that run is too short for the hardware to notice."""
    for block in blocks:
        for term in range(4):
            prefetch(codes.terms, (4 * block + term) * LANES)
        if metric == MANHATTAN:
            products = byte_distances(codes.words, block, weights)
        else:
            products = byte_products(codes.words, block, weights)
        store(sums, (block - blocks.start) * LANES, products)
