"""Reading an outline's blocks in rounds, the most promising first.

Each step is a loop of its own, which writes where it reads. A loop that packed its results as it
went would wait for each before it began the next.
"""

import math
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Ints, Longs, Shorts
from nearfar_engine.kernels.bits import popcount, wide
from nearfar_engine.kernels.heaps import heapify, pop
from nearfar_engine.kernels.jit import helper
from nearfar_engine.kernels.lanes import (
    LANES,
    at_most,
    element,
    load,
    minimum,
    splat,
    store,
    store_where,
    to_double,
    to_float,
)
from nearfar_engine.vectors.approximate.estimates import Lens, View, key_at, mark_at, row_marks
from nearfar_engine.vectors.approximate.outline import Outline
from nearfar_engine.vectors.exact.products import Two

_SAMPLE, RANKS = 64, (1, 12)
"""A round reaches the block of this rank in a sample of the blocks. One more reaches all."""

_AHEAD = 6
_LANE_NUMBERS = np.arange(LANES, dtype=np.int32)


class Reading(NamedTuple):
    """How far one query has got."""

    reaches: Doubles
    """The hope up to which each round reads blocks."""
    blocks: Ints
    """Those that have been read, and in which a row had a chance."""
    marks: Shorts
    """Of those blocks' rows. A *place* is a position here."""
    flags: Ints
    """Scratch, with a bit for each lane of a load."""


@helper
def plan_rounds(lens: Lens, blocks: int, reading: Reading, sample: Doubles, ranks: Longs) -> None:
    for rank in range(_SAMPLE):
        sample[rank], ranks[rank] = -lens.hopes[rank * blocks // _SAMPLE], rank
    heapify(sample, ranks, _SAMPLE)
    for rank in range(RANKS[-1] + 1):
        pop(sample, ranks, _SAMPLE - rank)
    for turn, rank in enumerate(RANKS):
        reading.reaches[turn] = -sample[_SAMPLE - 1 - rank]


@helper
def append_flagged(items: Ints, count: int, flags: Ints, loads: range) -> int:
    """Append the positions of the flagged lanes, with no branch to mispredict."""
    for at in loads:
        lanes = wide(element(flags, at))
        store_where(items, count, load(_LANE_NUMBERS, 0) + at * LANES, lanes)
        count += wide(popcount(lanes))
    return count


@helper
def choose(outline: Outline, lens: Lens, reading: Reading, low: float, high: float, at: int) -> int:
    """From `at` on, put the blocks whose hopes are in (low, high]. Gives their end."""
    loads = range(-(-len(outline.codes) // LANES))
    for one in loads:
        hopes = load(lens.hopes, one * LANES)
        reading.flags[one] = at_most(hopes, high) & ~at_most(hopes, low)
    return append_flagged(reading.blocks, at, reading.flags, loads)


@helper
def mark_rows(outline: Outline, scales: View, lens: Lens, reading: Reading, chosen: range) -> None:
    blocks = reading.blocks
    blocks[chosen.stop] = 0  # An odd one out needs a partner.
    for at in range(chosen.start, chosen.stop, 2):
        one, other = row_marks(outline, scales, lens, _two(blocks, at), _two(blocks, at + _AHEAD))
        store(reading.marks, at * LANES, one)
        store(reading.marks, (at + 1) * LANES, other)


@helper
def _two(blocks: Ints, at: int) -> Two:
    return wide(element(blocks, at)), wide(element(blocks, at + 1))


@helper
def reaching(
    outline: Outline, scales: View, lens: Lens, reading: Reading, at: int, key: float, luck: float
) -> int:
    """The lanes of a block that was read whose rows reach `key`, given so much luck."""
    bar = mark_at(outline, scales, lens, wide(element(reading.blocks, at)), key, luck)
    lanes: int = at_most(load(reading.marks, at * LANES), bar)
    return lanes


@helper
def keep_hopeful(
    outline: Outline,
    scales: View,
    lens: Lens,
    reading: Reading,
    new: range,
    key: float,
    luck: float,
) -> int:
    """Drop the new blocks in which no row reaches `key`, and give the end of the rest."""
    blocks, marks, flags, kept = reading.blocks, reading.marks, reading.flags, new.start
    for at in new:
        flags[np.uint64(at)] = reaching(outline, scales, lens, reading, at, key, luck) != 0
    for at in new:
        store(marks, kept * LANES, load(marks, at * LANES))
        blocks[np.uint64(kept)] = element(blocks, at)
        kept += element(flags, at)
    return kept


@helper
def opening_key(
    outline: Outline, scales: View, lens: Lens, reading: Reading, read: int, scratch: Doubles
) -> float:
    """One that only a few dozen of the rows read so far reach: the worst of each lane's best."""
    best = splat(np.float32(np.inf))
    for at in range(read):
        block = wide(element(reading.blocks, at))
        marks, unit = load(reading.marks, at * LANES), scales.unit * element(outline.spreads, block)
        best = minimum(best, to_float(marks) * unit + key_at(outline, scales, lens, block, 0.0))
    store(scratch, 0, to_double(best))
    worst = -math.inf
    for lane in range(LANES):
        worst = max(worst, scratch[lane])
    return worst


@helper
def slot_at(reading: Reading, place: int) -> int:
    slot: int = element(reading.blocks, place // LANES) * LANES + place % LANES
    return slot
