"""The approximate search of an outline: rate its blocks, estimate rows, and examine the best.

After a round of reading, only the rows that are close to being hits are listed, which tightens the
limit. Those that need more luck wait until after the last.
"""

import math
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Ints, Longs
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.heaps import heapify, pop
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import LANES, element
from nearfar_engine.vectors.approximate.estimates import (
    SETTLED,
    Lens,
    View,
    detailed_hope,
    key_at,
    new_lens,
    prefetch_details,
    rate_blocks,
    view_of,
)
from nearfar_engine.vectors.approximate.outline import Outline
from nearfar_engine.vectors.approximate.rounds import (
    RANKS,
    Reading,
    append_flagged,
    choose,
    keep_hopeful,
    mark_rows,
    opening_key,
    plan_rounds,
    reaching,
    slot_at,
)
from nearfar_engine.vectors.core.metrics import prefetch_row
from nearfar_engine.vectors.core.topk import (
    SearchParams,
    SegmentView,
    TopK,
    is_allowed,
    rerank,
    window,
)
from nearfar_engine.vectors.exact.bounds import scores_of
from nearfar_engine.vectors.exact.queries import PreparedQueries, prepare_queries
from nearfar_engine.vectors.exact.turn import no_turn
from nearfar_engine.vectors.ivf.partition import Partition

MISS_SHARES = (1.0, 0.6, 0.1)
"""How the three caps share the misses: the dearer a stage, the more it may lose."""

_SOME_LUCK = 0.45
"""The share of a row's margin with which it is listed at once, from the second round on."""
_ENOUGH, _RUN = 128, 32
"""Blocks are gone through in runs, until enough rows are listed."""
_LONGEST = _ENOUGH + _RUN * LANES
_AHEAD = 8


class Caps(NamedTuple):
    block: float
    row: float
    detail: float


class _List(NamedTuple):
    reading: Reading
    found: Ints
    """Places, before the mask has had its say."""
    places: Longs
    hopes: Doubles
    """Negated, so that the best comes to the top of a heap."""


@kernel
def search_outline(
    partition: Partition,
    outline: Outline,
    caps: Caps,
    topk: TopK,
    params: SearchParams,
    view: SegmentView,
) -> tuple[list[int], int, int]:
    """Add likely hits to the tally.

    Returns the strange queries, which it skips, and the numbers of rows estimated and listed.
    """
    prepared, lens = prepare_queries(partition, no_turn(partition), topk.queries), new_lens(outline)
    reading = Reading(
        np.full(len(RANKS) + 1, math.inf),
        np.empty(len(outline.means), np.int32),
        np.empty(len(outline.rows) + LANES, np.int16),
        np.empty(len(outline.means), np.int32),
    )
    places, hopes = np.empty(_LONGEST, np.int64), np.empty(_LONGEST)
    rows = _List(reading, np.empty(_LONGEST, np.int32), places, hopes)
    strange, estimated, listed = [], 0, 0
    for query in range(len(topk.queries)):
        scales = view_of(outline, prepared, query, params.sign, lens)
        if scales.is_strange:
            strange.append(query)
            continue
        rate_blocks(partition, outline, prepared.bases[query], scales, caps.block, lens)
        plan_rounds(lens, len(outline.codes), reading, hopes, places)
        read, reached, limit = 0, -math.inf, _limit(partition, prepared, topk, params, query)
        margin = caps.row * scales.row_margin
        for reach in reading.reaches:
            is_last = reach >= limit
            new = range(read, choose(outline, lens, reading, reached, min(reach, limit), read))
            mark_rows(outline, scales, lens, reading, new)
            read = keep_hopeful(outline, scales, lens, reading, new, limit, margin)
            estimated += len(new) * LANES
            for is_lucky in range(1 + is_last):
                at, key, luck = new.start, limit, _SOME_LUCK * margin
                if is_lucky:
                    at, luck = 0, margin
                elif at == 0:
                    key, luck = opening_key(outline, scales, lens, reading, read, hopes), 0.0
                while at < read:
                    key, rest = min(key, limit), range(at, read)
                    at, count = _list_rows(outline, scales, lens, view, rows, rest, key, luck)
                    listed += count
                    if len(outline.steps):
                        count = _refine(outline, scales, lens, rows, limit, caps.detail, count)
                    heapify(hopes, places, count)
                    while count and -hopes[0] <= limit:
                        row = _pop_row(outline, view, rows, count)
                        if row >= 0:
                            rerank(topk, params, view, query, row)
                        count, limit = count - 1, _limit(partition, prepared, topk, params, query)
            if is_last:
                break
            reached = reach
    return strange, estimated, listed


@helper
def _limit(
    partition: Partition, prepared: PreparedQueries, topk: TopK, params: SearchParams, query: int
) -> float:
    """The key that a row has to beat, with room for rounding."""
    low, high = scores_of(partition, prepared, query, window(topk, params, query))
    own = prepared.scalars[query]
    slack: float = 4 * partition.rounding * own.length**2 + own.floor
    return (high if params.sign > 0 else -low) + slack


@helper
def _list_rows(
    outline: Outline,
    scales: View,
    lens: Lens,
    view: SegmentView,
    rows: _List,
    blocks: range,
    key: float,
    luck: float,
) -> tuple[int, int]:
    """List allowed rows that reach `key`. Returns how far it got, and their number."""
    reading, at, found, count = rows.reading, blocks.start, 0, 0
    while at < blocks.stop and found < _ENOUGH:
        run = range(at, min(at + _RUN, blocks.stop))
        for one in run:
            reading.flags[np.uint64(one)] = reaching(outline, scales, lens, reading, one, key, luck)
        at, found = run.stop, append_flagged(rows.found, found, reading.flags, run)
    for entry in range(found):
        place = wide(element(rows.found, entry))
        slot, mark = slot_at(reading, place), element(reading.marks, place) - luck / scales.unit
        rows.places[count] = place
        rows.hopes[count] = -key_at(outline, scales, lens, slot // LANES, mark)
        count += is_allowed(view.allowed, outline.rows[slot])
    return at, count


@helper
def _refine(
    outline: Outline, scales: View, lens: Lens, rows: _List, limit: float, cap: float, count: int
) -> int:
    """Settle the listed rows by their details, and return the number that stay on the list."""
    reading, places, hopes, kept = rows.reading, rows.places, rows.hopes, 0
    for entry in range(-_AHEAD, count):
        if entry + _AHEAD < count:
            prefetch_details(outline, slot_at(reading, places[entry + _AHEAD]))
        if entry >= 0:
            hopes[entry] = -detailed_hope(
                outline, scales, lens, slot_at(reading, places[entry]), cap
            )
    for entry in range(count):
        place, hope = element(places, entry), element(hopes, entry)
        hopes[kept], places[kept], reading.marks[place] = hope, place, SETTLED
        kept += -hope <= limit
    return kept


@helper
def _pop_row(outline: Outline, view: SegmentView, rows: _List, count: int) -> int:
    """Take the best row off the list, and start to fetch the next. Padding gives -1."""
    pop(rows.hopes, rows.places, count)
    prefetch_row(view.vectors, outline.rows[slot_at(rows.reading, rows.places[0])])
    place = rows.places[count - 1]
    rows.reading.marks[place] = SETTLED
    row: int = outline.rows[slot_at(rows.reading, place)]
    return row
