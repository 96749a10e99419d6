"""A cosine self-join that compares each pair once, by products of 16-bit integers.

Each row has a *radius*, and a pair is wanted if it lies within the radius of either row. With rows
in order of radius, that is the radius of the later one. So each row is compared with the earlier
rows alone: one triangle of the matrix of all pairs. A row's *rank* is its position in that order.

A row's code is its unit vector times `_SCALE`, rounded. If no code is further than e from that,
then by Cauchy-Schwarz a product of two codes is within e · (2 · `_SCALE` + e) of `_SCALE`² times
the cosine. The pairs that this cannot rule out get their true distance.
"""

import time
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Ints, aligned, round_up
from nearfar_engine.joins.matches import BatchReceiver, PairBatch
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.bytewise import half_products
from nearfar_engine.kernels.jit import bare_kernel, helper
from nearfar_engine.kernels.lanes import LANES, at_least, element, load, lowest_bit, splat, store
from nearfar_engine.scoring.metrics import DOT, cosine_distance, distance, prefetch_row
from nearfar_engine.sources.ivf.codes import by_block
from nearfar_engine.task import Step, Task, slices

_SCALE = 32_000
"""Codes fit in 16 bits, and the difference of two products in 32."""
_TILE = 6
"""The rows that share each load of a block. Their sums fit in the registers of AVX2."""
_UNIT = _TILE * LANES
"""A portion starts at a multiple of this, and so at a whole tile and a whole block."""
_PORTION = 16 * _UNIT
"""With so many rows at a time, an earlier row's vector is fetched once for several pairs."""
_PANEL_WORDS = 6000
"""A portion's rows all meet a *panel* of blocks while that is in the first-level cache."""
_MOST_PAIRS, _MOST_WORDS = 1 << 17, 1 << 21
"""A step ends with the panel that takes it past so many candidates, or so many words of blocks."""
_PAIRS_AHEAD = 16


class Triangle(NamedTuple):
    """Its arrays are by rank."""

    rows: Ints
    vectors: Floats
    squares: Doubles
    """Of the vectors' lengths, to the bit as `distance` works them out."""
    radii: Doubles
    least_products: Ints
    """A row within the radius has at least this product."""
    blocks: Ints
    """The codes as [block, word, lane], with two coordinates in a word."""
    min_distance: float

    @classmethod
    def of(cls, vectors: Floats, units: Floats, radii: Doubles, min_distance: float) -> "Triangle":
        """`units` has the vectors scaled to length 1."""
        (count, dim), rows = vectors.shape, np.argsort(radii).astype(np.int32)
        vectors, radii, squares = vectors[rows], radii[rows], np.empty(count)
        _square(vectors, squares)
        codes = np.zeros((round_up(count, _UNIT), round_up(dim, 2)), np.int16)
        codes[:count, :dim] = np.rint(units[rows] * _SCALE)
        blocks = aligned(by_block(codes.view(np.int32)))

        error = 0.51 * dim**0.5  # A half for each coordinate, and a little for float32.
        least_products = np.ones(len(codes), np.int32)  # The products of padding, 0, stay below.
        least_cosines = np.maximum(1 - radii, -1)
        least_products[:count] = np.floor(least_cosines * _SCALE**2 - error * (2 * _SCALE + error))
        return cls(rows, vectors, squares, radii, least_products, blocks, float(min_distance))

    def join(self, receive: BatchReceiver, task: Task) -> None:
        """Hand over each row, as the left one, with all others that are within its radius."""
        portions = [_Portion(run.start, run.stop, 0) for run in slices(len(self.rows), _PORTION)]
        # Later portions take longer. Shuffled, they make even progress.
        order = np.random.default_rng(0).permutation(len(portions))
        task.run(_compare_portion, [self], [portions[at] for at in order], receive)

    def estimate_time(self) -> float:
        """The nanoseconds that `join` would take on one thread, from the first steps of some rows
        in each third of the triangle."""
        count, per_row = len(self.rows), []
        for sixths in (1, 3, 5):
            start = (count - _UNIT) * sixths // 6 // _UNIT * _UNIT
            portion, began = _Portion(start, start + _UNIT, 0), time.thread_time_ns()
            rest = _compare_portion(self, portion).rest
            share_done = rest.first_block * LANES / portion.stop if rest else 1
            per_row.append((time.thread_time_ns() - began) / share_done / _UNIT)
        return float(np.mean(per_row) * count)


class _Portion(NamedTuple):
    """The ranks from `start` to `stop`, against the earlier ones from `first_block` on."""

    start: int
    stop: int
    first_block: int


def _compare_portion(triangle: Triangle, portion: _Portion) -> Step:
    (start, stop, _), words = portion, triangle.blocks.shape[1]
    own = triangle.blocks[start // LANES : round_up(stop, _UNIT) // LANES]
    codes = np.ascontiguousarray(own.transpose(0, 2, 1)).reshape(-1, words)
    panel = min(max(_PANEL_WORDS // (words * LANES), 1), 16)
    pairs = np.empty((_MOST_PAIRS + len(codes) * panel * LANES, 2), np.int32)
    sums = np.empty(_TILE * LANES, np.int32)
    candidates, block = _list_pairs(triangle, portion, codes, panel, sums, pairs)
    (left, right), distances = np.empty((2, 2 * candidates), np.int32), np.empty(2 * candidates)
    count = _verify(triangle, pairs[:candidates], left, right, distances)
    found = PairBatch(left[:count], right[:count], distances[:count], candidates)
    return Step(found, _Portion(start, stop, block) if block * LANES < stop else None)


@bare_kernel
def _square(vectors: Floats, squares: Doubles) -> None:
    for row in range(len(vectors)):
        squares[row] = -distance(DOT, vectors, row, vectors, row)


@bare_kernel
def _list_pairs(
    triangle: Triangle, portion: _Portion, codes: Ints, panel: int, sums: Ints, pairs: Ints
) -> tuple[int, int]:
    """List the ranks of candidate pairs. Gives their number, and the block to go on from."""
    count, first = 0, portion.first_block
    end = min(portion.stop, first * LANES + _MOST_WORDS // triangle.blocks.shape[1])
    while first * LANES < end and count < _MOST_PAIRS:
        for rank in range(portion.start, portion.stop, _TILE):
            tile, least = codes[rank - portion.start :], triangle.least_products[rank:]
            for block in range(first, min(first + panel, (rank + _TILE - 1) // LANES + 1)):
                members = _compare_tile(triangle.blocks, block, tile, least, sums)
                while members:
                    member = lowest_bit(members)
                    members &= members - 1  # Clear the lowest bit.
                    lanes = at_least(load(sums, member * LANES), 0)
                    while lanes:
                        later, earlier = rank + member, block * LANES + lowest_bit(lanes)
                        lanes &= lanes - 1
                        pairs[count, 0], pairs[count, 1] = later, earlier
                        count += earlier < later < portion.stop
        first += panel
    return count, first


@helper
def _compare_tile(blocks: Ints, block: int, tile: Ints, least: Ints, sums: Ints) -> int:
    """Gives a bit for each row of the tile that has a candidate in the block. If there is one,
    `sums` has each row's products less its least product."""
    words = blocks.shape[1]
    a, b, c = splat(np.int32(-least[0])), splat(np.int32(-least[1])), splat(np.int32(-least[2]))
    d, e, f = splat(np.int32(-least[3])), splat(np.int32(-least[4])), splat(np.int32(-least[5]))
    for word in range(words):
        lanes = load(blocks, (block * words + word) * LANES)
        a += half_products(lanes, element(tile, word))
        b += half_products(lanes, element(tile, words + word))
        c += half_products(lanes, element(tile, 2 * words + word))
        d += half_products(lanes, element(tile, 3 * words + word))
        e += half_products(lanes, element(tile, 4 * words + word))
        f += half_products(lanes, element(tile, 5 * words + word))
    members = 0
    if at_least(a & b & c & d & e & f, 0):  # The sign bit survives only if all are negative.
        for member, own in enumerate((a, b, c, d, e, f)):
            store(sums, member * LANES, own)
            members |= (at_least(own, 0) != 0) << member
    return members


@bare_kernel
def _verify(triangle: Triangle, pairs: Ints, left: Ints, right: Ints, distances: Doubles) -> int:
    """List a pair once for each of its rows within whose radius it is. Gives the number listed."""
    rows, vectors, squares, radii, _, _, min_distance = triangle
    count = np.uint64(0)
    for pair in range(len(pairs)):
        prefetch_row(vectors, wide(pairs[min(pair + _PAIRS_AHEAD, len(pairs) - 1), 1]))
        x, y = wide(pairs[pair, 0]), wide(pairs[pair, 1])
        product = -distance(DOT, vectors, x, vectors, y)
        found = cosine_distance(product, element(squares, x), element(squares, y))
        for own, other in ((x, y), (y, x)):
            left[count], right[count] = element(rows, own), element(rows, other)
            distances[count] = found
            count += np.uint64((min_distance <= found) & (found <= element(radii, own)))
    return wide(count)
