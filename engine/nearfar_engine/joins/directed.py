"""Joins in which each left item has matches of its own: its best k, or those that contain it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from nearfar_engine.arrays import Ints, Longs
from nearfar_engine.joins.best import Best
from nearfar_engine.joins.matches import BatchReceiver, PairBatch
from nearfar_engine.joins.output import DistancePairs, ItemCollector, Joined, Pairs
from nearfar_engine.joins.request import Join
from nearfar_engine.joins.sides import BlockPair, Sides
from nearfar_engine.task import Task, slices

FindPairs = Callable[[BlockPair, BatchReceiver, Task], None]
"""Hands over, by their positions in the two blocks, at least the pairs that the join wants."""

_PAIRS_AT_ONCE = 1 << 16


def join_directed(
    find_pairs: FindPairs, block_pairs: list[BlockPair], sides: Sides, join: Join, task: Task
) -> Joined:
    join.check_size(len(sides.left), len(sides.right), len(sides.both))
    best = Best(len(sides.left), min(join.k, len(sides.right)), task) if join.k else None
    is_listed = join.output == "pairs"
    output = ItemCollector(sides, join.max_pairs if is_listed and not best else None, task)
    reports: list[tuple[int, bool]] = []

    def receive(block_pair: BlockPair, found: PairBatch) -> None:
        reports.append((found.candidates, found.exact))
        right = _items_at(block_pair.right_items, found.right)
        if best:
            first = int(sides.left.searchsorted(block_pair.left[0]))
            best.offer(first + found.left, right, found.keys)
        else:
            output.add(block_pair.left[found.left], right, -found.keys)

    for block_pair in block_pairs:
        find_pairs(block_pair, partial(receive, block_pair), task.part(1 / len(block_pairs)))

    pairs: Pairs | DistancePairs | None = None
    if best:
        pairs = _take_pairs(best, sides, join, output, task)
    elif is_listed:
        pairs = output.pairs_as_added()
    is_exact = all(exact for _, exact in reports)
    method, recall = ("allpairs", 1.0) if is_exact else ("rabitq", join.recall)
    candidates = sum(count for count, _ in reports)
    listed = pairs if is_listed else None
    return Joined(listed, output.groups(), output.count, method, recall, 1, candidates)


def _take_pairs(
    best: Best, sides: Sides, join: Join, output: ItemCollector, task: Task
) -> Pairs | DistancePairs:
    """Keys become similarities in place. The pairs are added to `output` too, for its groups."""
    left, right, keys = best.take()
    for some in slices(len(keys), _PAIRS_AT_ONCE):
        task.check()
        left[some] = _items_at(sides.left, left[some])
        if not join.metric:
            np.negative(keys[some], out=keys[some])
        output.add(left[some], right[some], keys[some])
    return DistancePairs(left, right, keys) if join.metric else Pairs(left, right, keys)


def _items_at(items: Longs, positions: Ints) -> Ints:
    """If the items, which rise, are all from 0 on, no look-up is needed."""
    return positions if items[-1] == len(items) - 1 else items[positions].astype(np.int32)
