"""The step that every join method ends in: comparing groups of rows by their codes.

A *bucket* pairs each of its probers with each of its targets that is an earlier row. Methods differ
only in the buckets that they make.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Ints, Longs, Mask
from nearfar_engine.joins.compare.sketch_filter import (
    AHEAD,
    CostModel,
    SketchFilter,
    Tile,
    fetch,
    gather,
    prune,
)
from nearfar_engine.kernels.bits import popcount, rank_of, wide
from nearfar_engine.kernels.jit import bare_kernel, helper, kernel
from nearfar_engine.kernels.lanes import LANES, at_most, element, load
from nearfar_engine.task import Step, Task

_COST_OF_A_PAIR = 50
"""Nanoseconds to verify one."""
_SAMPLED_PROBERS = 4096

Verifier = Callable[[Ints], Doubles]
"""From [(later row, earlier row, bucket)] to their similarities, of which 0 means no pair."""


class Found(NamedTuple):
    keys: Longs
    """The later row in the upper half, and the earlier in the lower."""
    similarities: Doubles
    candidates: int

    @classmethod
    def among(cls, pairs: Ints, similarities: Doubles) -> "Found":
        """Overwrites `similarities`."""
        keys = np.empty(len(pairs), np.int64)
        count = _keep_true(pairs, similarities, keys)
        return cls(keys[:count].copy(), similarities[:count].copy(), len(pairs))


class Buckets(NamedTuple):
    members: Ints
    """Rows, rising within each span."""
    ends: Ints
    """For each member as a prober, the row before which its targets end: at most its own."""
    spans: Longs
    """[bucket, (first prober, end of probers, first target, end of targets)] in `members`."""


def between(probers: Ints, targets: Ints) -> Buckets:
    members = np.concatenate([probers, targets])
    return Buckets(members, members, np.array([[0, len(probers), len(probers), len(members)]]))


def within(members: Ints, starts: Longs, stops: Longs) -> Buckets:
    return Buckets(members, members, np.column_stack([starts, stops, starts, stops]))


def combined(parts: Sequence[Buckets]) -> Buckets:
    """The parts' probers must end at their own rows."""
    shifts = np.cumsum([0, *(len(part.members) for part in parts)])
    members = np.concatenate([part.members for part in parts])
    spans = [part.spans + shift for part, shift in zip(parts, shifts, strict=False)]
    return Buckets(members, members, np.concatenate(spans))


def halves(buckets: Buckets) -> list[Buckets]:
    """With about as many probers in each."""
    probers = np.cumsum(buckets.spans[:, 1] - buckets.spans[:, 0])
    cut = probers.searchsorted(probers.max(initial=0) / 2) + 1
    return [buckets._replace(spans=spans) for spans in np.split(buckets.spans, [cut])]


def across(buckets: Buckets, on_right: Mask | None) -> Buckets:
    """In a two-sided join, only the pairs that have a row on each side."""
    if on_right is None:
        return buckets
    flags = on_right[buckets.members]
    rights = np.concatenate([[0], np.cumsum(flags)])[buckets.spans]
    lefts, rights = buckets.spans - rights, rights + np.count_nonzero(~flags)
    spans = [
        np.hstack([one[:, :2], other[:, 2:]]) for one, other in ((lefts, rights), (rights, lefts))
    ]
    members, ends = (np.concatenate([rows[~flags], rows[flags]]) for rows in buckets[:2])
    return Buckets(members, ends, np.concatenate(spans))


def cost_of(buckets: Buckets, lowest: Ints, cost_model: CostModel, scale: int = 1) -> float:
    """About the nanoseconds that `compare` takes on one thread, with `scale` times the rows."""
    probers, targets = np.diff(buckets.spans)[:, ::2].T
    stride = max(int(probers.sum()) // _SAMPLED_PROBERS, 1)
    pairs = stride * _count_pairs(buckets, lowest, stride)
    visits = (probers * (1 + scale * targets / cost_model.tile / 2)).sum()
    return float(cost_model.cost(scale**2 * pairs, scale * visits, scale * targets.sum()))


def compare(
    buckets: Buckets,
    sketch_filter: SketchFilter,
    verifier: Verifier,
    receive: Callable[[Found], object],
    task: Task,
) -> None:
    """Verify the pairs that pass the sketch filter, and hand over the true ones in slices."""
    spans, cost_model = buckets.spans, sketch_filter.cost_model
    tiles = np.column_stack([spans, np.arange(len(spans))])
    tiles = _cut(tiles[spans[:, 0] < spans[:, 1]], 2, cost_model.tile)
    grain = task.grain(_costs(tiles, cost_model).sum())
    tiles = _cut(
        tiles, 0, max(int(grain / cost_model.cost(cost_model.tile // 2, 1, 0)), 4 * cost_model.tile)
    )
    most_pairs, runs = int(grain / _COST_OF_A_PAIR), task.portions(_costs(tiles, cost_model))
    portions = [_Portion(tiles[run], 0, most_pairs) for run in runs or [slice(0)]]
    task.run(_compare_portion, (buckets, sketch_filter, verifier), portions, receive)


def _cut(tiles: Longs, column: int, most: int) -> Longs:
    """Split the spans that start in this column into pieces of at most so many."""
    pieces = -((tiles[:, column] - tiles[:, column + 1]) // most)
    if (pieces == 1).all():
        return tiles
    cut = np.repeat(tiles, pieces, axis=0)
    cut[:, column] += most * (np.arange(len(cut)) - np.repeat(np.cumsum(pieces) - pieces, pieces))
    cut[:, column + 1] = np.minimum(cut[:, column + 1], cut[:, column] + most)
    return cut


def _costs(tiles: Longs, cost_model: CostModel) -> Floats:
    probers, targets = tiles[:, 1] - tiles[:, 0], tiles[:, 3] - tiles[:, 2]
    return cost_model.cost(probers * targets // 2, probers, targets)


class _Portion(NamedTuple):
    tiles: Longs
    first_prober: int
    most_pairs: int


def _compare_portion(
    buckets: Buckets, sketch_filter: SketchFilter, verifier: Verifier, portion: _Portion
) -> Step:
    tiles, size, tile = (
        np.array(portion.tiles),
        sketch_filter.cost_model.tile,
        sketch_filter.new_tile(),
    )
    cursor = np.array([0, portion.first_prober])
    pairs = np.empty((portion.most_pairs + size + LANES, 3), np.int32)
    pairs = pairs[: _compare(buckets, tiles, sketch_filter, tile, cursor, pairs)]
    rest = _Portion(tiles[cursor[0] :], int(cursor[1]), portion.most_pairs)
    return Step(Found.among(pairs, verifier(pairs)), rest if len(rest.tiles) else None)


@bare_kernel
def _compare(
    buckets: Buckets,
    tiles: Longs,
    sketch_filter: SketchFilter,
    tile: Tile,
    cursor: Longs,
    found: Ints,
) -> int:
    """Goes on from `cursor`, a tile and a prober, until the end or until `found` is nearly full."""
    members, count = buckets.members, 0
    for number in range(cursor[0], len(tiles)):
        first, last = tiles[number, 2], tiles[number, 3]
        start = rank_of(members, tiles[number, 0], tiles[number, 1], members[first] + 1)
        low = own = first
        start = max(start, cursor[1])
        if start < tiles[number, 1] and sketch_filter.lowest[members[start]] <= members[last - 1]:
            gather(sketch_filter, members, first, last, tile)
        for slot in range(start, tiles[number, 1]):
            row = element(members, slot)
            lowest, end = element(sketch_filter.lowest, row), element(buckets.ends, slot)
            if lowest > element(members, last - 1):
                break
            if count + last - first + LANES > len(found):
                cursor[0], cursor[1] = number, slot
                return count
            fetch(sketch_filter, members, slot + AHEAD)
            # Both ends of the window only move forwards, but for the cut that `ends` makes.
            low, own = _advance(tile, first, low, lowest), _advance(tile, first, own, row)
            high = own if end == row else rank_of(members, low, own, end)
            if low < high:
                for at in range(prune(sketch_filter, tile, row, low - first, high - first)):
                    found[count, 0], found[count, 1] = row, element(tile.passed, at)
                    found[count, 2] = tiles[number, 4]
                    count += 1
        cursor[1] = 0
    cursor[0] = len(tiles)
    return count


@helper
def _advance(tile: Tile, first: int, slot: int, row: int) -> int:
    """The first slot from this one on whose target is `row` or later."""
    while True:
        step = popcount(at_most(load(tile.rows, slot - first), row - 1))
        slot += step
        if step < LANES:
            return wide(slot)


@bare_kernel
def _keep_true(pairs: Ints, similarities: Doubles, keys: Longs) -> int:
    count = np.uint64(0)
    for pair in range(len(pairs)):
        keys[count] = wide(pairs[pair, 0]) << 32 | pairs[pair, 1]
        similarities[count] = similarity = similarities[pair]
        count += np.uint64(similarity > 0)
    return wide(count)


@kernel
def _count_pairs(buckets: Buckets, lowest: Ints, stride: int) -> int:
    pairs, slot = 0, stride // 2
    for bucket in range(len(buckets.spans)):
        first, last = buckets.spans[bucket, 2], buckets.spans[bucket, 3]
        slot += buckets.spans[bucket, 0]
        while slot < buckets.spans[bucket, 1]:
            low = rank_of(buckets.members, first, last, lowest[buckets.members[slot]])
            pairs += rank_of(buckets.members, low, last, buckets.ends[slot]) - low
            slot += stride
        slot -= buckets.spans[bucket, 1]
    return pairs
