"""A cosine self-join that compares each pair once, by products of 16-bit integers.

Each row has a *radius*, and a pair is wanted if it lies within the radius of either row. With rows
in order of radius, that is the radius of the later one. So each row is compared with the earlier
rows alone: one triangle of the matrix of all pairs.

A row's code is its unit vector times `_SCALE`, rounded. If no code is further than e from that,
then by Cauchy-Schwarz a product of two codes is within e · (2 · `_SCALE` + e) of `_SCALE`² times
the cosine. The pairs that this cannot rule out get their true distance.
"""

import time
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Ints, aligned, round_up
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.bytewise import half_products
from nearfar_engine.kernels.jit import bare_kernel, helper
from nearfar_engine.kernels.lanes import LANES, at_least, element, load, lowest_bit, splat, store
from nearfar_engine.sets.matches import Matches, Receiver
from nearfar_engine.task import Step, Task, slices
from nearfar_engine.vectors.core.metrics import COSINE, distance, prefetch_row
from nearfar_engine.vectors.exact.codes import by_block

_SCALE = 32_000
"""Codes fit in 16 bits, and the difference of two products in 32."""
_TILE = 6
"""The rows that share each load of a block. Their sums fit in the registers of AVX2."""
_STRIP = 2 * _TILE * LANES
"""The least number of rows in a portion of the work."""
_PANEL_WORDS = 6000
"""A portion's rows all meet a *panel* of blocks while that is in the first-level cache."""
_MOST_PAIRS = 1 << 18
"""Of one step, but for those of its last panel."""
_WORD_COST = 0.02
"""About the nanoseconds that one word of one pair takes."""
_PAIRS_AHEAD = 8


class Triangle(NamedTuple):
    vectors: Floats
    rows: Ints
    """The row at each *place* in the order of radius."""
    radii: Doubles
    """By place, like all that follows."""
    least_products: Ints
    """A row within the radius has at least this product."""
    blocks: Ints
    """[block, word, lane], with two coordinates in a word."""
    min_distance: float

    @classmethod
    def of(cls, vectors: Floats, units: Floats, radii: Doubles, min_distance: float) -> "Triangle":
        (count, dim), rows = vectors.shape, np.argsort(radii).astype(np.int32)
        codes = np.zeros((round_up(count, _STRIP), round_up(dim, 2)), np.int16)
        codes[:count, :dim] = np.rint(units[rows] * _SCALE)
        error = 0.51 * dim**0.5  # Each coordinate is rounded to float32 too.
        least_products = np.full(len(codes), 1, np.int32)
        least_cosines = np.maximum(1 - radii[rows], -1)
        least_products[:count] = least_cosines * _SCALE**2 - error * (2 * _SCALE + error) - 2
        blocks = aligned(by_block(codes.view(np.int32)))
        return cls(vectors, rows, radii[rows], least_products, blocks, float(min_distance))

    def join(self, receive: Receiver, task: Task) -> None:
        """Each row is handed over as the left one with all others that are within its radius."""
        strips = slices(len(self.rows), _STRIP)
        pairs = np.array([_STRIP * strip.stop for strip in strips])
        runs = task.portions(pairs * self.blocks.shape[1] * _WORD_COST)
        portions = [_Portion(strips[run.start].start, strips[run.stop - 1].stop, 0) for run in runs]
        task.run(_compare_portion, [self], portions, receive)

    def estimate_time(self) -> float:
        """The nanoseconds that `join` would take on one thread, from a trial on a few strips."""
        count, each_row = len(self.rows), []
        for start in np.linspace(0, count - _STRIP, 7)[1::2].astype(int) // _STRIP * _STRIP:
            portion, began = _Portion(int(start), int(start) + _STRIP, 0), time.thread_time_ns()
            rest = _compare_portion(self, portion).rest
            pairs = _STRIP * (rest.first_block * LANES if rest else portion.stop)
            each_row.append((time.thread_time_ns() - began) / pairs * portion.stop)
        return float(np.mean(each_row) * count)


class _Portion(NamedTuple):
    """The places from `start` to `stop`, against the earlier ones from `first_block` on."""

    start: int
    stop: int
    first_block: int


def _compare_portion(triangle: Triangle, portion: _Portion) -> Step:
    (start, stop, _), words = portion, triangle.blocks.shape[1]
    own = triangle.blocks[start // LANES : round_up(stop, _STRIP) // LANES]
    codes = np.ascontiguousarray(own.transpose(0, 2, 1)).reshape(-1, words)
    panel = min(max(_PANEL_WORDS // (words * LANES), 1), 16)
    pairs = np.empty((_MOST_PAIRS + len(codes) * panel * LANES, 2), np.int32)
    sums = np.empty(_TILE * LANES, np.int32)
    candidates, block = _list_pairs(triangle, portion, codes, panel, sums, pairs)
    (left, right), distances = np.empty((2, 2 * candidates), np.int32), np.empty(2 * candidates)
    count = _verify(triangle, pairs[:candidates], left, right, distances)
    found = Matches(left[:count], right[:count], distances[:count], candidates)
    return Step(found, _Portion(start, stop, block) if block * LANES < stop else None)


@bare_kernel
def _list_pairs(
    triangle: Triangle, portion: _Portion, codes: Ints, panel: int, sums: Ints, pairs: Ints
) -> tuple[int, int]:
    """List the places of candidate pairs. Gives their number, and the block to go on from."""
    count, first = 0, portion.first_block
    while first * LANES < portion.stop and count < _MOST_PAIRS:
        for place in range(portion.start, portion.stop, _TILE):
            tile, least = codes[place - portion.start :], triangle.least_products[place:]
            for block in range(first, min(first + panel, (place + _TILE - 1) // LANES + 1)):
                members = _compare_tile(triangle.blocks, block, tile, least, sums)
                while members:
                    member = lowest_bit(members)
                    members &= members - 1  # Clear the lowest bit.
                    lanes = at_least(load(sums, member * LANES), 0)
                    while lanes:
                        later, earlier = place + member, block * LANES + lowest_bit(lanes)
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
    vectors, rows, count = triangle.vectors, triangle.rows, 0
    for pair in range(len(pairs)):
        prefetch_row(
            vectors, wide(element(rows, pairs[min(pair + _PAIRS_AHEAD, len(pairs) - 1), 1]))
        )
        x, y = wide(element(rows, pairs[pair, 0])), wide(element(rows, pairs[pair, 1]))
        found = distance(COSINE, vectors, x, vectors, y)
        for side in range(2):
            left[count], right[count], distances[count] = (y, x, found) if side else (x, y, found)
            count += (triangle.min_distance <= found) & (
                found <= element(triangle.radii, pairs[pair, side])
            )
    return count
