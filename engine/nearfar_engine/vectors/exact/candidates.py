"""The rows that a scan's bounds cannot rule out, on their way to a true distance.

Those that look like hits are examined at once, which narrows the window. The others are hits only
with luck, and wait for the end of the scan. By then most are out of reach, and the queries of a
batch that need the same row fetch it together.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Doubles, Floats, Ints, Longs, Record
from nearfar_engine.kernels.heaps import heapify, pop
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import LANES, at_least, at_most, load, lowest_bit, prefetch, store
from nearfar_engine.vectors.core.metrics import prefetch_row
from nearfar_engine.vectors.core.topk import (
    SAMPLE,
    Goal,
    Source,
    Tally,
    examine,
    is_allowed,
    is_full,
    is_wanted,
    window,
)
from nearfar_engine.vectors.exact.bounds import (
    RowBound,
    estimate_block,
    hopeful_blocks,
    row_scores,
    scores_of,
)
from nearfar_engine.vectors.exact.codes import LEVELS, TAIL, Sketch
from nearfar_engine.vectors.exact.queries import Probes, product
from nearfar_engine.vectors.ivf.partition import Layout

MOST_WAITING = 4096
"""For each query, so that what it examines does not depend on the rest of its batch."""
_ROWS_AHEAD, _RESTS_AHEAD = 3, 12
_ENTRY = np.dtype(
    [
        ("query", np.int32),
        ("slot", np.int32),
        ("hope", np.float32),
        ("tails", np.float32),  # how much of the hope is the bound on the product of the tails
    ]
)


class Survivors(NamedTuple):
    """A row's *hope* is the best score that it could have, times minus the goal's sign."""

    blocks: Ints
    lanes: Floats
    hopes: Doubles
    """With `rows`, those of one visit that do not wait."""
    rows: Longs
    fetching: Longs
    """For each query, such a row whose vector is on its way from memory, or -1."""
    waiting: Array
    """`_ENTRY` records, with one to spare."""
    counts: Longs
    """How many wait for each query, and last for all."""
    least: Doubles
    """The hope that each query asks for in the end."""


@kernel
def new_survivors(layout: Layout, queries: int) -> Survivors:
    slots = layout.most_blocks * LANES
    return Survivors(
        np.empty(layout.most_blocks, np.int32),
        np.empty(LANES, np.float32),
        np.empty(slots),
        np.empty(slots, np.int64),
        np.full(queries, -1),
        np.empty(queries * min(MOST_WAITING, len(layout.rows)) + 1, _ENTRY),
        np.zeros(queries + 1, np.int64),
        np.empty(queries),
    )


@helper
def open_scores(
    layout: Layout, probes: Probes, tally: Tally, goal: Goal, query: int
) -> tuple[float, float]:
    """The scores at which a row could still become a hit."""
    return row_scores(layout, scores_of(layout, probes, query, window(tally, goal, query)))


@helper
def _least_hope(scores: tuple[float, float], goal: Goal) -> float:
    return -scores[1] if goal.sign > 0 else scores[0]


@helper
def _hope_by_rest(sketch: Sketch, probes: Probes, goal: Goal, entry: Record) -> float:
    """After a turn, the cosine between the two tails takes the place of its bound."""
    cosine = product(sketch.rests[entry.slot], probes.rests[entry.query]) * (1 / LEVELS)
    rounding = (sketch.turn.rest**0.5 + 1) * (0.5 / LEVELS)
    hope: float = entry.hope - entry.tails * (1 - rounding - goal.sign * cosine)
    return hope


@helper
def sift(
    layout: Layout,
    sketch: Sketch,
    probes: Probes,
    bound: RowBound,
    scores: tuple[float, float],
    goal: Goal,
    source: Source,
    survivors: Survivors,
    query: int,
    blocks: range,
    sums: Ints,
) -> int:
    """Collect the allowed rows whose bounds meet `scores`. Returns how many do not wait."""
    count, counts, least = 0, survivors.counts, _least_hope(scores, goal)
    for at in range(
        hopeful_blocks(bound, sketch, blocks, sums, goal.sign, least, survivors.blocks)
    ):
        block = survivors.blocks[at] + 0
        own = load(sums, (block - blocks.start) * LANES)
        estimates, errors = estimate_block(bound, sketch, block, own)
        lanes = at_most(estimates - errors, scores[1]) & at_least(estimates + errors, scores[0])
        likely = at_most(estimates, scores[1]) & at_least(estimates, scores[0])
        store(survivors.lanes, 0, errors - estimates * goal.sign)
        while lanes:
            lane = lowest_bit(lanes)
            lanes &= lanes - 1
            row = layout.rows[block * LANES + lane]
            if not is_allowed(source.allowed, row):
                continue
            entry = survivors.waiting[counts[-1]]
            entry.query, entry.slot, entry.hope = query, block * LANES + lane, survivors.lanes[lane]
            entry.tails = bound.per_tail * sketch.terms[block, TAIL, lane]
            if (likely >> lane & 1) == 0 and counts[query] < MOST_WAITING:
                counts[query] += 1
                counts[-1] += 1
            else:
                hope = (
                    _hope_by_rest(sketch, probes, goal, entry) if sketch.turn.rest else entry.hope
                )
                survivors.hopes[count], survivors.rows[count] = hope, row
                count += 1
    return count


@helper
def examine_likely(
    layout: Layout,
    probes: Probes,
    tally: Tally,
    goal: Goal,
    source: Source,
    survivors: Survivors,
    query: int,
    count: int,
) -> None:
    """Best first. Each hit narrows the window, and once the best row is outside it, all are."""
    hopes, rows = survivors.hopes, survivors.rows
    if goal.keep == SAMPLE:
        offered, count = count, 0
        for at in range(offered):
            hopes[count], rows[count] = hopes[at], rows[at]
            count += is_wanted(tally, goal, query, source.offset + rows[at])
    heapify(hopes, rows, count)
    for size in range(count, 0, -1):
        if hopes[0] < _least_hope(open_scores(layout, probes, tally, goal, query), goal):
            return
        pop(hopes, rows, size)
        row = rows[size - 1]
        if is_full(tally, query):
            prefetch_row(source.vectors, row)
            survivors.fetching[query], row = row, survivors.fetching[query]
        elif size > 1:
            prefetch_row(source.vectors, rows[0])
        if row >= 0:
            examine(tally, goal, source, query, row)


@helper
def examine_waiting(
    layout: Layout,
    sketch: Sketch,
    probes: Probes,
    tally: Tally,
    goal: Goal,
    source: Source,
    survivors: Survivors,
) -> None:
    """End the scan: the rows being fetched, and then those that wait and are still in reach."""
    waiting, least, count = survivors.waiting, survivors.least, 0
    for query in range(len(tally.queries)):
        if survivors.fetching[query] >= 0:
            examine(tally, goal, source, query, survivors.fetching[query])
        least[query] = _least_hope(open_scores(layout, probes, tally, goal, query), goal)
    for at in range(survivors.counts[-1]):
        entry = waiting[at]
        is_open = entry.hope >= least[entry.query]
        waiting[count] = entry
        count += is_open
    if sketch.turn.rest:
        count = _keep_by_rests(sketch, probes, goal, waiting[:count], least)
    for at in range(count):
        prefetch_row(source.vectors, layout.rows[waiting[min(at + _ROWS_AHEAD, count - 1)].slot])
        examine(tally, goal, source, waiting[at].query + 0, layout.rows[waiting[at].slot] + 0)


@helper
def _keep_by_rests(
    sketch: Sketch, probes: Probes, goal: Goal, waiting: Array, least: Doubles
) -> int:
    width, count = sketch.turn.rest, 0
    for at in range(len(waiting)):
        coming = waiting[min(at + _RESTS_AHEAD, len(waiting) - 1)].slot
        for column in range(0, width, 64):
            prefetch(sketch.rests, coming * width + column)
        entry = waiting[at]
        is_open = _hope_by_rest(sketch, probes, goal, entry) >= least[entry.query]
        waiting[count] = entry
        count += is_open
    return count
