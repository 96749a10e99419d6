"""Looking for a near signature among all of them."""

import math
from functools import lru_cache

import numpy as np

from nearfar_engine.arrays import Array, Ints, Mask, aligned_zeros
from nearfar_engine.hamming.sizing import COUNTING, Shape
from nearfar_engine.kernels.bits import WORD, bits_apart, popcount, wide
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import (
    LANES,
    Lanes,
    at_most,
    element,
    load,
    lowest_bit,
    minimum,
    splat,
)

_TILE_WORDS = 6144
_SPREAD = 3.3
"""Standard deviations by which the first words of an unrelated signature clear the threshold."""


@lru_cache(256)
def leading_words(shape: Shape) -> int:
    """How many words it takes to rule out nearly every unrelated signature."""
    root = (_SPREAD + math.sqrt(_SPREAD**2 + 8 * shape.threshold)) / 2
    return min(math.ceil(root**2 / WORD), shape.words)


def scan_cost(shape: Shape, count: int, queries: int) -> float:
    """About the nanoseconds for each query of a batch."""
    if shape.scheme == COUNTING:
        return count * shape.words / 4
    words = leading_words(shape)
    return count * (0.04 * words + max(0.4 * words, 0.15 * shape.words) / queries)


def scan(shape: Shape, stored: Ints, queries: Ints, near: Mask) -> None:
    """Set the flag of each query that has a near signature. Flagged queries are skipped."""
    if shape.scheme == COUNTING:
        levels, limit = shape.c_mod // shape.c_div, shape.threshold // shape.c_div
        _scan_counters(stored.view(np.uint16), queries.view(np.uint16), levels, limit, near)
    else:
        words = leading_words(shape)
        rows = min(max(_TILE_WORDS // words // LANES, 1), len(stored) // LANES + 1)
        tile = aligned_zeros((-(-rows // 4), words, 4 * LANES), np.int32)
        _scan_bits(stored, queries, shape.threshold, tile, near)


@kernel
def _scan_bits(stored: Ints, queries: Ints, threshold: int, tile: Ints, near: Mask) -> None:
    """The leading words are turned word-major a tile at a time, and all queries share the tile."""
    words, width = tile.shape[1], 4 * LANES
    for start in range(0, len(stored), len(tile) * width):
        count = min(len(tile) * width, len(stored) - start)
        for block in range(-(-count // width)):
            for word in range(words):
                first = (start + block * width) * stored.shape[1] + word
                for lane in range(min(width, count - block * width)):
                    tile[block, word, lane] = element(stored, first + lane * stored.shape[1])
        waiting = False
        for query in range(len(queries)):
            code, block = queries[query], 0
            while block * width < count and not near[query]:
                a = b = c = d = splat(np.int32(0))
                for word in range(words):
                    at, own = (block * words + word) * width, splat(element(code, word))
                    a += popcount(load(tile, at) ^ own)
                    b += popcount(load(tile, at + LANES) ^ own)
                    c += popcount(load(tile, at + 2 * LANES) ^ own)
                    d += popcount(load(tile, at + 3 * LANES) ^ own)
                if at_most(minimum(minimum(a, b), minimum(c, d)), threshold):
                    near[query] = _confirm(
                        stored, start + block * width, (a, b, c, d), code, threshold
                    )
                block += 1
            waiting |= not near[query]
        if not waiting:
            return


@helper
def _confirm(
    stored: Ints, first: int, partial: tuple[Lanes, ...], code: Ints, threshold: int
) -> bool:
    for part in range(4):
        lanes = at_most(partial[part], threshold)
        while lanes:
            row = first + part * LANES + lowest_bit(lanes)
            if row < len(stored) and bits_apart(stored[row], code) <= threshold:
                return True
            lanes &= lanes - 1
    return False


@kernel
def _scan_counters(stored: Array, queries: Array, levels: int, limit: int, near: Mask) -> None:
    """The gap between two counters goes the shorter way round a cycle of c_mod / c_div levels."""
    for query in range(len(queries)):
        for row in range(len(stored)):
            if near[query]:
                break
            gap, ones, others = 0, stored[row], queries[query]
            for at in range(len(ones)):
                apart = abs(np.int32(ones[at]) - np.int32(others[at]))
                gap += min(wide(apart), levels - wide(apart))
            near[query] = gap <= limit
