"""The step that every join method ends in: comparing groups of rows by their bit strings.

A *node* pairs each of its probers with each of its targets that is an earlier row. Methods differ
only in the nodes that they make.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Ints, Longs, Mask, aligned_zeros
from nearfar_engine.kernels.bits import (
    SHORT_WORDS,
    block_distances,
    popcount,
    rank_of,
    short_code,
    short_distances,
    wide,
)
from nearfar_engine.kernels.jit import bare_kernel, helper, kernel
from nearfar_engine.kernels.lanes import (
    LANES,
    at_most,
    element,
    load,
    prefetch,
    splat,
    store,
    store_where,
    to_float,
)
from nearfar_engine.task import Step, Task

_TILE_WORDS = 8192
"""The targets that are compared at a time fit in the first-level cache."""
_COST_OF_A_PAIR = 50
"""Nanoseconds to judge one."""
_SAMPLED_PROBERS = 4096
_AHEAD = 8


Judge = Callable[[Ints], Doubles]
"""From [(later row, earlier row, node)] to their similarities, of which 0 means no pair."""


class Found(NamedTuple):
    keys: Longs
    """The later row in the upper half, and the earlier in the lower."""
    similarities: Doubles
    candidates: int

    @classmethod
    def among(cls, pairs: Ints, similarities: Doubles) -> "Found":
        kept = np.flatnonzero(similarities > 0)
        true = pairs.take(kept, axis=0)
        return cls(true[:, 0].astype(np.int64) << 32 | true[:, 1], similarities[kept], len(pairs))


class Screen(NamedTuple):
    """Rules out pairs. Row x keeps an earlier row y if y ≥ `lowest[x]`, and their codes differ in
    at most `limits[x, 0] + limits[x, 1] * sizes[y]` bits."""

    codes: Ints
    lowest: Ints
    limits: Floats
    sizes: Ints

    @property
    def words(self) -> int:
        return int(self.codes.shape[1])


class Nodes(NamedTuple):
    members: Ints
    """Rows, rising within each span."""
    ends: Ints
    """For each member as a prober, the row before which its targets end: at most its own."""
    spans: Longs
    """[node, (first prober, end of probers, first target, end of targets)] in `members`."""


def between(probers: Ints, targets: Ints) -> Nodes:
    members = np.concatenate([probers, targets])
    return Nodes(members, members, np.array([[0, len(probers), len(probers), len(members)]]))


def within(members: Ints, starts: Longs, stops: Longs) -> Nodes:
    return Nodes(members, members, np.column_stack([starts, stops, starts, stops]))


def combined(parts: Sequence[Nodes]) -> Nodes:
    """The parts' probers must end at their own rows."""
    shifts = np.cumsum([0, *(len(part.members) for part in parts)])
    members = np.concatenate([part.members for part in parts])
    spans = [part.spans + shift for part, shift in zip(parts, shifts, strict=False)]
    return Nodes(members, members, np.concatenate(spans))


def across(nodes: Nodes, on_right: Mask | None) -> Nodes:
    """In a two-sided join, only the pairs that have a row on each side."""
    if on_right is None:
        return nodes
    flags = on_right[nodes.members]
    rights = np.concatenate([[0], np.cumsum(flags)])[nodes.spans]
    lefts, rights = nodes.spans - rights, rights + np.count_nonzero(~flags)
    spans = [
        np.hstack([one[:, :2], other[:, 2:]]) for one, other in ((lefts, rights), (rights, lefts))
    ]
    members, ends = (np.concatenate([rows[~flags], rows[flags]]) for rows in nodes[:2])
    return Nodes(members, ends, np.concatenate(spans))


def cost_of(nodes: Nodes, lowest: Ints, words: int, scale: int = 1) -> float:
    """About the nanoseconds that `compare` takes on one thread, with `scale` times the rows.

    `lowest` is the screen's, and `words` the length of its codes.
    """
    probers, targets = np.diff(nodes.spans)[:, ::2].T
    stride = max(int(probers.sum()) // _SAMPLED_PROBERS, 1)
    pairs = stride * _count_pairs(nodes, lowest, stride)
    visits = (probers * (1 + scale * targets / _tile(words) / 2)).sum()
    return float(_cost(words, scale**2 * pairs, scale * visits, scale * targets.sum()))


def _cost(words: int, pairs: Longs | int, visits: Longs | int, gathered: Longs | int) -> Floats:
    return np.asarray(
        pairs * (0.15 + 0.03 * words) + visits * (45 + words) + gathered * (15 + 2 * words)
    )


def _tile(words: int) -> int:
    return min(max(_TILE_WORDS // words // LANES, 1) * LANES, 2048)


def compare(
    nodes: Nodes, screen: Screen, judge: Judge, receive: Callable[[Found], object], task: Task
) -> None:
    """Have the pairs that pass the screen judged, and hand over the true ones in slices."""
    (probers, targets), tile = np.diff(nodes.spans)[:, ::2].T, _tile(screen.words)
    pieces = np.where(probers > 0, -(-targets // tile), 0)
    owners = np.repeat(np.arange(len(pieces)), pieces)
    tiles = np.column_stack([nodes.spans[owners], owners])
    tiles[:, 2] += tile * (np.arange(len(owners)) - (np.cumsum(pieces) - pieces)[owners])
    tiles[:, 3] = np.minimum(tiles[:, 3], tiles[:, 2] + tile)
    probers, targets = probers[owners], tiles[:, 3] - tiles[:, 2]
    costs = np.cumsum(_cost(screen.words, probers * targets // 2, probers, targets))
    grain = task.grain(costs.max(initial=0))
    cuts = [0, *(np.flatnonzero(np.diff(costs // grain)) + 1), len(tiles)]
    portions = [_Portion(tiles[a:b], 0, int(grain / _COST_OF_A_PAIR)) for a, b in pairwise(cuts)]
    task.run(_compare_portion, (nodes, screen, judge), portions, receive)


class _Tile(NamedTuple):
    """The targets that are being compared with, and room for the rows of those that pass."""

    blocks: Ints
    rows: Ints
    sizes: Floats
    passed: Ints


class _Portion(NamedTuple):
    tiles: Longs
    first_prober: int
    most_pairs: int


def _compare_portion(nodes: Nodes, screen: Screen, judge: Judge, portion: _Portion) -> Step:
    tiles, size = np.array(portion.tiles), _tile(screen.words)
    blocks = aligned_zeros((size // LANES, screen.words, LANES), np.int32)
    tile = _Tile(blocks, *(aligned_zeros((size + LANES,), kind) for kind in ("i4", "f4", "i4")))
    place = np.array([0, portion.first_prober])
    pairs = np.empty((portion.most_pairs + size + LANES, 3), np.int32)
    pairs = pairs[: _compare(nodes, tiles, screen, tile, place, pairs)]
    rest = _Portion(tiles[place[0] :], int(place[1]), portion.most_pairs)
    return Step(Found.among(pairs, judge(pairs)), rest if len(rest.tiles) else None)


@bare_kernel
def _compare(
    nodes: Nodes, tiles: Longs, screen: Screen, tile: _Tile, place: Longs, found: Ints
) -> int:
    """Goes on from `place`, a tile and a prober, until the end or until `found` is nearly full."""
    members, count = nodes.members, 0
    for number in range(place[0], len(tiles)):
        first, last = tiles[number, 2], tiles[number, 3]
        _gather(screen, members, first, last, tile)
        start = rank_of(members, tiles[number, 0], tiles[number, 1], members[first] + 1)
        low = own = first
        for slot in range(max(start, place[1]), tiles[number, 1]):
            row = element(members, slot)
            lowest, end = element(screen.lowest, row), element(nodes.ends, slot)
            if lowest > element(members, last - 1):
                break
            if count + last - first + LANES > len(found):
                place[0], place[1] = number, slot
                return count
            _fetch(screen, members, slot + _AHEAD)
            # Both ends of the window only move forwards, but for the cut that `ends` makes.
            low, own = _advance(tile, first, low, lowest), _advance(tile, first, own, row)
            high = own if end == row else rank_of(members, low, own, end)
            if low < high:
                for at in range(_sift(screen, tile, row, low - first, high - first)):
                    found[count, 0], found[count, 1] = row, element(tile.passed, at)
                    found[count, 2] = tiles[number, 4]
                    count += 1
        place[1] = 0
    place[0] = len(tiles)
    return count


@helper
def _advance(tile: _Tile, first: int, slot: int, row: int) -> int:
    """The first slot from this one on whose target is `row` or later."""
    while True:
        step = popcount(at_most(load(tile.rows, slot - first), row - 1))
        slot += step
        if step < LANES:
            return wide(slot)


@helper
def _sift(screen: Screen, tile: _Tile, row: int, low: int, high: int) -> int:
    """Note which of the tile's targets from `low` to `high` pass, and give their number."""
    code, count = screen.codes[np.uint32(row)], 0
    base, slope = element(screen.limits, 2 * row), element(screen.limits, 2 * row + 1)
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
def _fetch(screen: Screen, members: Ints, slot: int) -> None:
    row = element(members, min(slot, len(members) - 1))
    prefetch(screen.codes, row * screen.codes.shape[1])
    prefetch(screen.limits, 2 * row)
    prefetch(screen.lowest, row)


@helper
def _gather(screen: Screen, members: Ints, first: int, last: int, tile: _Tile) -> None:
    words = screen.codes.shape[1]
    for slot in range(last - first):
        row = element(members, first + slot)
        _fetch(screen, members, first + slot + 2 * _AHEAD)
        tile.rows[slot], tile.sizes[slot] = row, element(screen.sizes, row)
        for word in range(words):
            tile.blocks[slot >> 4, word, slot & 15] = element(screen.codes, row * words + word)
    store(tile.rows, last - first, splat(np.int32(2**31 - 1)))


@kernel
def _count_pairs(nodes: Nodes, lowest: Ints, stride: int) -> int:
    pairs, slot = 0, stride // 2
    for node in range(len(nodes.spans)):
        first, last = nodes.spans[node, 2], nodes.spans[node, 3]
        slot += nodes.spans[node, 0]
        while slot < nodes.spans[node, 1]:
            low = rank_of(nodes.members, first, last, lowest[nodes.members[slot]])
            pairs += rank_of(nodes.members, low, last, nodes.ends[slot]) - low
            slot += stride
        slot -= nodes.spans[node, 1]
    return pairs
