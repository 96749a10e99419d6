"""Ruling out pairs by their codes: one row against a *tile* of others, laid out for SIMD."""

import math
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Floats, Ints, Longs, aligned_empty
from nearfar_engine.joins.compare.bit_slices import (
    LEADING,
    LEADING_WORDS,
    ROWS,
    RUN,
    VALUES,
    WORDS,
    fill_slices,
    hashes_apart,
    rows_before,
    rows_within,
    select_slices,
    stage,
)
from nearfar_engine.kernels.bits import (
    SHORT_WORDS,
    block_distances,
    popcount,
    short_code,
    short_distances,
    wide,
)
from nearfar_engine.kernels.jit import helper
from nearfar_engine.kernels.lanes import (
    HALF,
    LANES,
    at_least,
    at_most,
    element,
    load,
    lowest_bit,
    prefetch,
    splat,
    store,
    store_where,
    to_float,
)
from nearfar_engine.kernels.target import has

AHEAD = 8
IN_BITS = -1

_TILE_WORDS = 8192
"""The bit strings that are compared at a time fit in the first-level cache."""
_WORD_COST = 0.03 if has("avx512vpopcntdq") else 0.08
_FEW = 128
"""With fewer targets than this, a tile of b-bit hashes also takes in those that follow."""


class CostModel(NamedTuple):
    """The targets in a tile, and about the nanoseconds that each part of the work takes."""

    tile: int
    pair: float
    visit: float
    gather: float

    def cost(self, pairs: Longs | int, visits: Longs | int, gathered: Longs | int) -> Floats:
        return np.asarray(pairs * self.pair + visits * self.visit + gathered * self.gather)


def cost_model_of_bits(words: int) -> CostModel:
    tile = min(max(_TILE_WORDS // words // LANES, 1) * LANES, 2048)
    return CostModel(tile, 0.15 + _WORD_COST * words, 45 + words, 15 + 2 * words)


class SketchFilter(NamedTuple):
    """Row x keeps an earlier row y if y ≥ `lowest[x]`, and their codes differ in at most
    `limits[x, 0] + limits[x, 1] * sizes[y]` positions."""

    codes: Ints
    lowest: Ints
    limits: Floats
    sizes: Ints
    leading_limit: int = IN_BITS
    """For b-bit sketches, the most hashes that may differ among the leading ones. Such a filter
    takes no account of sizes."""

    @property
    def cost_model(self) -> CostModel:
        if self.leading_limit == IN_BITS:
            return cost_model_of_bits(self.codes.shape[1])
        return CostModel(2 * ROWS, 2.5 * _WORD_COST, 100, 30)

    def new_tile(self) -> "Tile":
        size, words = self.cost_model.tile, self.codes.shape[1]
        shape = size // LANES, words, LANES
        if self.leading_limit != IN_BITS:
            shape = size // ROWS * LEADING, VALUES, LANES
        # One buffer, since a thread holds the interpreter's lock meanwhile.
        ends = list(accumulate([math.prod(shape), *3 * [size + LANES], LEADING_WORDS * ROWS]))
        buffer = aligned_empty((ends[-1],), np.int32)
        blocks, rows, sizes, passed, scratch = (buffer[a:b] for a, b in pairwise([0, *ends]))
        blocks, scratch = blocks.reshape(shape), scratch.reshape(-1, ROWS)
        return Tile(blocks, rows, sizes.view(np.float32), passed, scratch, np.zeros(3, np.int64))


class Tile(NamedTuple):
    blocks: Ints
    """Bit strings word by word, or the bit slices of b-bit hashes."""
    rows: Ints
    """The targets, and then a row that comes after all."""
    sizes: Floats
    passed: Ints
    scratch: Ints
    held: Longs
    """The first and last slot that the bit slices cover, and where in them the targets start."""


@helper
def fetch(sketch_filter: SketchFilter, members: Ints, slot: int) -> None:
    row = element(members, min(slot, len(members) - 1))
    prefetch(sketch_filter.codes, row * sketch_filter.codes.shape[1])
    prefetch(sketch_filter.limits, 2 * row)
    prefetch(sketch_filter.lowest, row)


@helper
def gather(sketch_filter: SketchFilter, members: Ints, first: int, last: int, tile: Tile) -> None:
    """Make these members the tile's targets."""
    for slot in range(last - first):
        tile.rows[slot] = element(members, first + slot)
    store(tile.rows, last - first, splat(np.int32(2**31 - 1)))
    if sketch_filter.leading_limit == IN_BITS:
        _gather_bits(sketch_filter, members, first, last, tile)
        return
    if first < tile.held[0] or last > tile.held[1]:
        end = min(first + ROWS, len(members)) if last - first < _FEW else last
        _gather_bbit(sketch_filter, members, first, end, tile)
        tile.held[0], tile.held[1] = first, end
    tile.held[2] = first - tile.held[0]


@helper
def prune(sketch_filter: SketchFilter, tile: Tile, row: int, low: int, high: int) -> int:
    """Note which of the targets from `low` to `high` have `passed`, and give their number."""
    if sketch_filter.leading_limit == IN_BITS:
        return _prune_bits(sketch_filter, tile, row, low, high)
    return _prune_bbit(sketch_filter, tile, row, low, high)


@helper
def _gather_bits(
    sketch_filter: SketchFilter, members: Ints, first: int, last: int, tile: Tile
) -> None:
    words = sketch_filter.codes.shape[1]
    for slot in range(last - first):
        row = element(members, first + slot)
        fetch(sketch_filter, members, first + slot + 2 * AHEAD)
        tile.sizes[slot] = element(sketch_filter.sizes, row)
        for word in range(words):
            tile.blocks[slot >> 4, word, slot & 15] = element(
                sketch_filter.codes, row * words + word
            )


@helper
def _prune_bits(sketch_filter: SketchFilter, tile: Tile, row: int, low: int, high: int) -> int:
    code, count = sketch_filter.codes[np.uint32(row)], 0
    base, slope = element(sketch_filter.limits, 2 * row), element(sketch_filter.limits, 2 * row + 1)
    wanted, last = -1 << (low & 15), (high - 1) >> 4
    short, flat = short_code(code), math.floor(base)
    for block in range(low >> 4, last + 1):
        if len(code) == SHORT_WORDS:
            distances = short_distances(tile.blocks, block, short)
        else:
            distances = block_distances(tile.blocks, block, code)
        if slope:
            lanes = at_most(to_float(distances), load(tile.sizes, block * LANES) * slope + base)
        else:
            lanes = at_most(distances, flat)
        lanes, wanted = lanes & wanted, -1
        if block == last:
            lanes &= (2 << (high - 1 & 15)) - 1
        if lanes:
            store_where(tile.passed, count, load(tile.rows, block * LANES), lanes)
            count += popcount(lanes)
    return count


@helper
def _gather_bbit(
    sketch_filter: SketchFilter, members: Ints, first: int, last: int, tile: Tile
) -> None:
    for block, start in enumerate(range(first, last, ROWS)):
        for slot in range(min(ROWS, last - start)):
            fetch(sketch_filter, members, start + slot + 2 * AHEAD)
            stage(
                tile.scratch, slot, sketch_filter.codes[np.uint32(element(members, start + slot))]
            )
        fill_slices(tile.scratch, tile.blocks[block * LEADING :])


@helper
def _prune_bbit(sketch_filter: SketchFilter, tile: Tile, row: int, low: int, high: int) -> int:
    """By the leading b-bit hashes of all, and then by the whole sketches of those that are left."""
    code, count = sketch_filter.codes[np.uint32(row)], 0
    left = _by_slices(tile, code, sketch_filter.leading_limit, low, high)
    limit = int(element(sketch_filter.limits, 2 * row))
    for at in range(left):
        tile.passed[count] = other = element(tile.passed, at)
        count += hashes_apart(code, sketch_filter.codes[np.uint32(other)], WORDS) <= limit
    return count


@helper
def _by_slices(tile: Tile, code: Ints, limit: int, low: int, high: int) -> int:
    shift, left = tile.held[2], 0
    select_slices(code, tile.scratch)
    for run in range((low + shift) // RUN, (high + shift - 1) // RUN + 1):
        first = run * RUN - shift
        near = rows_within(tile.blocks, run, tile.scratch, limit)
        if first < low or first + RUN > high:
            near = near & (rows_before(high - first) ^ rows_before(low - first))
        lanes = at_least(near, 1) | at_most(near, -1)
        store(tile.scratch, LEADING, near)
        while lanes:
            lane = lowest_bit(lanes)
            lanes, flags = lanes & lanes - 1, wide(np.uint32(element(tile.scratch, LEADING + lane)))
            while flags:
                tile.passed[left] = element(tile.rows, first + lowest_bit(flags) * HALF + lane)
                flags, left = flags & flags - 1, left + 1
    return left
