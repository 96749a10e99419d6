"""A join whose input is too large for one place: every pair of blocks is joined by itself."""

from collections.abc import Callable
from itertools import combinations_with_replacement, pairwise, product

import numpy as np

from nearfar_engine.arrays import Doubles, Longs
from nearfar_engine.sets.compare.buckets import Found
from nearfar_engine.sets.corpus.prepared import Copies
from nearfar_engine.sets.output import Collector, Joined
from nearfar_engine.sets.request import Join
from nearfar_engine.task import Task, slices

JoinBlocks = Callable[[slice, slice | None, Task], Joined]
"""Joins some items of the left side with one another, or with some of the other side."""

_PAIRS_AT_ONCE = 1 << 20


def join_in_blocks(
    join_blocks: JoinBlocks, left: Doubles, right: Doubles | None, join: Join, task: Task
) -> Joined:
    """`left` and `right` hold the bytes that each item takes. Two blocks fit on one worker.

    Each pair of blocks keeps the promise of recall, and so the whole does.
    """
    whole, total = slice(0, len(left)), left.sum() + (0 if right is None else right.sum())
    if task.executor is None or total <= task.executor.room:
        return join_blocks(whole, None if right is None else slice(0, len(right)), task)
    lefts, size = _blocks(left, task.executor.room / 2), task.executor.room / 2
    both = (
        combinations_with_replacement(lefts, 2)
        if right is None
        else product(lefts, _blocks(right, size))
    )
    meetings, shift = list(both), 0 if right is None else len(left)
    items = np.arange(len(left) + (0 if right is None else len(right)) + 1)
    copies = Copies(items[:-1], items, None if right is None else items[:-1] >= shift)
    output = Collector(copies, False, join.max_pairs if join.output == "pairs" else None, task)

    parts = []
    for one, other in meetings:
        is_within = right is None and one == other
        joined = join_blocks(one, None if is_within else other, task.part(1 / len(meetings)))
        _collect(joined, one, other.start + shift, output)
        parts.append(joined._replace(pairs=None, groups=joined.groups._replace(items=items[:0])))
    if not parts:
        return join_blocks(slice(0, 0), slice(0, 0), task)

    counts = [part.pair_count for part in parts]
    weights = np.array([part.candidates if None in counts else part.pair_count for part in parts])
    recalls = np.array([max(part.estimated_recall, 1e-9) for part in parts])
    recall = weights.sum() / (weights / recalls).sum() if weights.any() else recalls.min()
    return Joined(
        output.pairs(len(left)) if join.output == "pairs" else None,
        output.groups(),
        None if None in counts else sum(filter(None, counts)),
        next((part.method for part in parts if part.method != "allpairs"), "allpairs"),
        float(recall),
        max(part.repetitions for part in parts),
        sum(part.candidates for part in parts),
    )


def _blocks(sizes: Doubles, most: float) -> list[slice]:
    ends = np.cumsum(sizes)
    count = int(sizes.sum() // most) + 1
    cuts = ends.searchsorted(np.linspace(0, sizes.sum(), count + 1)[1:-1]).tolist()
    return [slice(a, b) for a, b in pairwise([0, *cuts, len(sizes)]) if a < b]


def _collect(joined: Joined, one: slice, other_start: int, output: Collector) -> None:
    def add(earlier: Longs, later: Longs, similarities: Doubles) -> None:
        output.receive(Found(later << 32 | earlier, similarities, 0))

    if pairs := joined.pairs:
        for some in slices(len(pairs.left), _PAIRS_AT_ONCE):
            left, right = pairs.left[some].astype(np.int64), pairs.right[some].astype(np.int64)
            add(left + one.start, right + other_start, pairs.similarities[some])
        return
    # A group is as well connected by linking each of its items to its first.
    (items, starts), count = joined.groups, one.stop - one.start
    items = np.where(items < count, items + one.start, items - count + other_start)
    add(np.repeat(items[starts[:-1]], np.diff(starts)), items, np.ones(len(items)))
