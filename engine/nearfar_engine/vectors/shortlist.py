"""The approximate search of an outline: rate its blocks, estimate rows, and examine the best.

Blocks are read in rounds, the most promising first. After a round only the rows that are close
to being hits are listed, which tightens the limit. Those that need more luck wait for the last.
"""

import math
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Ints, Longs
from nearfar_engine.kernels.bits import popcount, wide
from nearfar_engine.kernels.heaps import heapify, pop
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import LANES, at_most, element, load, store, store_where
from nearfar_engine.vectors.bounds import scores_of
from nearfar_engine.vectors.cells import Layout
from nearfar_engine.vectors.estimates import (
    Lens,
    View,
    detailed_hope,
    new_lens,
    prefetch_details,
    rate_blocks,
    row_keys,
    row_sums,
    view_of,
)
from nearfar_engine.vectors.metrics import prefetch_row
from nearfar_engine.vectors.outline import Outline
from nearfar_engine.vectors.probes import Probes, aim
from nearfar_engine.vectors.tally import Goal, Source, Tally, examine, window
from nearfar_engine.vectors.turn import no_turn

MISS_SHARES = (1.0, 0.6, 0.1)
"""How the three caps share the misses: the dearer a stage, the more it may lose."""

_SAMPLE, _ROUNDS = 64, (0, 5, 15)
"""A round reaches the block of this rank in a sample of the blocks. One more reaches all."""
_SOME_LUCK = 0.45
"""The share of a row's margin with which it is listed at once, from the second round on."""
_LIST = 128
"""Rows are listed about this many at a time."""
_BLOCKS_AHEAD, _DETAILS_AHEAD = 6, 8
_LANE_NUMBERS = np.arange(LANES, dtype=np.int32)


class Caps(NamedTuple):
    block: float
    row: float
    detail: float


class _Scratch(NamedTuple):
    reaches: Doubles
    """The hope up to which each round reads blocks."""
    blocks: Ints
    """Those that the query has read, and in which a row had a chance."""
    estimates: Floats
    """The keys of those blocks' rows; NaN once a row is settled. A *place* is a position here."""
    found: Ints
    hopes: Doubles
    """With `places`, the list. Hopes are negated, so that the best comes to the top of a heap."""
    places: Longs


@kernel
def search_outline(
    layout: Layout, outline: Outline, caps: Caps, tally: Tally, goal: Goal, source: Source
) -> tuple[list[int], int, int]:
    """Add likely hits to the tally.

    Returns the strange queries, which it skips, and the numbers of rows estimated and listed.
    """
    probes, lens = aim(layout, no_turn(layout), tally.queries), new_lens(outline)
    scratch = _Scratch(
        np.full(len(_ROUNDS) + 1, math.inf),
        np.zeros(len(outline.means), np.int32),
        np.empty(len(outline.rows), np.float32),
        np.empty(_LIST + LANES, np.int32),
        np.empty(_LIST + LANES),
        np.empty(_LIST + LANES, np.int64),
    )
    strange, estimated, listed = [], 0, 0
    for query in range(len(tally.queries)):
        view = view_of(outline, probes, query, goal.sign, lens)
        if view.is_strange:
            strange.append(query)
            continue
        rate_blocks(layout, outline, probes.bases[query], view, caps.block, lens)
        _plan_rounds(lens, len(outline.codes), scratch)
        read, reached, limit = 0, -math.inf, _limit(layout, probes, tally, goal, query)
        for reach in scratch.reaches:
            first, is_last = read, reach >= limit
            chosen = range(read, _choose(outline, lens, scratch, reached, min(reach, limit), read))
            read = _read_blocks(outline, view, lens, scratch, limit, caps.row, chosen)
            estimated += len(chosen) * LANES
            for is_lucky in range(1 + is_last):
                share, at = (1.0, 0) if is_lucky else (_SOME_LUCK * (first > 0), first)
                margin = share * caps.row * view.row_margin
                while at < read:
                    at, count = _list_rows(outline, source, scratch, limit, margin, at, read)
                    listed += count
                    if len(outline.steps):
                        count = _refine(outline, view, lens, scratch, limit, caps.detail, count)
                    heapify(scratch.hopes, scratch.places, count)
                    while count and -scratch.hopes[0] <= limit:
                        examine(
                            tally, goal, source, query, _pop_row(outline, source, scratch, count)
                        )
                        count, limit = count - 1, _limit(layout, probes, tally, goal, query)
            if is_last:
                break
            reached = reach
    return strange, estimated, listed


@helper
def _limit(layout: Layout, probes: Probes, tally: Tally, goal: Goal, query: int) -> float:
    """The key that a row has to beat, with room for rounding."""
    low, high = scores_of(layout, probes, query, window(tally, goal, query))
    fact = probes.facts[query]
    slack: float = 4 * layout.rounding * fact.length**2 + fact.floor
    return (high if goal.sign > 0 else -low) + slack


@helper
def _plan_rounds(lens: Lens, blocks: int, scratch: _Scratch) -> None:
    sample, ranks = scratch.hopes, scratch.places
    for rank in range(_SAMPLE):
        sample[rank], ranks[rank] = -lens.hopes[rank * blocks // _SAMPLE], rank
    heapify(sample, ranks, _SAMPLE)
    for rank in range(_ROUNDS[-1] + 1):
        pop(sample, ranks, _SAMPLE - rank)
    for turn, rank in enumerate(_ROUNDS):
        scratch.reaches[turn] = -sample[_SAMPLE - 1 - rank]


@helper
def _append(items: Ints, count: int, first: int, lanes: int) -> int:
    """Append `first` plus each of the lanes, with no branch to mispredict."""
    store_where(items, count, load(_LANE_NUMBERS, 0) + first, lanes)
    return count + wide(popcount(lanes))


@helper
def _choose(
    outline: Outline, lens: Lens, scratch: _Scratch, reached: float, reach: float, count: int
) -> int:
    """Append the blocks whose hopes are in (reached, reach]."""
    for at in range(0, len(outline.codes), LANES):
        hopes = load(lens.hopes, at)
        count = _append(scratch.blocks, count, at, at_most(hopes, reach) & ~at_most(hopes, reached))
    return count


@helper
def _read_blocks(
    outline: Outline,
    view: View,
    lens: Lens,
    scratch: _Scratch,
    limit: float,
    cap: float,
    chosen: range,
) -> int:
    """Estimate the chosen blocks' rows, and give the end of the blocks that are kept.

    In one loop, the long wait for each block's keys would hold up the next block's sums.
    """
    blocks, estimates, kept = scratch.blocks, scratch.estimates, chosen.start
    margin, own_limit = np.float32(cap * view.row_margin), np.float32(limit)
    for at in chosen:
        block, coming = wide(element(blocks, at)), wide(element(blocks, at + _BLOCKS_AHEAD))
        store(estimates, at * LANES, row_sums(outline, lens, block, coming))
    for at in chosen:
        block = wide(element(blocks, at))
        keys = row_keys(outline, view, lens, block, load(estimates, at * LANES))
        store(estimates, kept * LANES, keys)
        blocks[np.uint64(kept)] = block
        kept += at_most(keys, own_limit + margin * element(outline.spreads, block)) != 0
    return kept


@helper
def _slot(scratch: _Scratch, place: int) -> int:
    slot: int = element(scratch.blocks, place // LANES) * LANES + place % LANES
    return slot


@helper
def _list_rows(
    outline: Outline,
    source: Source,
    scratch: _Scratch,
    limit: float,
    margin: float,
    at: int,
    read: int,
) -> tuple[int, int]:
    """List allowed rows within `margin` of the limit. Returns how far it got, and their number."""
    found = count = 0
    while at < read and found < _LIST:
        luck = margin * element(outline.spreads, element(scratch.blocks, at))
        lanes = at_most(load(scratch.estimates, at * LANES), limit + luck)
        at, found = at + 1, _append(scratch.found, found, at * LANES, lanes)
    for entry in range(found):
        place = wide(element(scratch.found, entry))
        slot = _slot(scratch, place)
        luck = margin * element(outline.spreads, slot // LANES)
        scratch.hopes[count] = luck - element(scratch.estimates, place)
        scratch.places[count] = place
        count += len(source.allowed) == 0 or source.allowed[outline.rows[slot]]
    return at, count


@helper
def _refine(
    outline: Outline,
    view: View,
    lens: Lens,
    scratch: _Scratch,
    limit: float,
    cap: float,
    count: int,
) -> int:
    """Settle the listed rows by their details, and return the number that stay on the list."""
    places, kept = scratch.places, 0
    for entry in range(-_DETAILS_AHEAD, count):
        if entry + _DETAILS_AHEAD < count:
            prefetch_details(outline, _slot(scratch, places[entry + _DETAILS_AHEAD]))
        if entry >= 0:
            place = places[entry]
            hope = detailed_hope(outline, view, lens, _slot(scratch, place), cap)
            scratch.hopes[kept], places[kept], scratch.estimates[place] = -hope, place, np.nan
            kept += hope <= limit
    return kept


@helper
def _pop_row(outline: Outline, source: Source, scratch: _Scratch, count: int) -> int:
    """Take the best row off the list, and start to fetch the next."""
    pop(scratch.hopes, scratch.places, count)
    prefetch_row(source.vectors, outline.rows[_slot(scratch, scratch.places[0])])
    place = scratch.places[count - 1]
    scratch.estimates[place] = np.nan
    row: int = outline.rows[_slot(scratch, place)]
    return row
