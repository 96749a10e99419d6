"""A symmetric join whose input is in several blocks, because it is too large for one place or
because only some items take part: every pair of blocks is joined by itself."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nearfar_engine.joins.output import ItemCollector, Joined
from nearfar_engine.joins.request import Join
from nearfar_engine.joins.sides import BlockPair, Sides
from nearfar_engine.task import Task, slices

_PAIRS_AT_ONCE = 1 << 20


def join_in_blocks(
    join_blocks: Callable[[BlockPair, Task], Joined],
    block_pairs: list[BlockPair],
    sides: Sides,
    join: Join,
    task: Task,
) -> Joined:
    """Each pair of blocks meets the recall guarantee, and so the whole does."""
    if not block_pairs:
        return join_blocks(BlockPair(sides.left[:0], sides.right[:0]), task)
    if len(block_pairs) == 1 and _is_whole(block_pairs[0], sides):
        return join_blocks(block_pairs[0], task)

    output = ItemCollector(sides, join.max_pairs if join.output == "pairs" else None, task)
    parts, sketch = [], None
    for block_pair in block_pairs:
        joined = join_blocks(block_pair, task.part(1 / len(block_pairs)))
        _collect(joined, block_pair, sides, output)
        sketch = sketch or joined.sketch
        parts.append(replace(joined, pairs=None, groups=joined.groups._replace(items=np.arange(0))))

    counts = [part.pair_count for part in parts]
    weights = np.array([part.candidates if None in counts else part.pair_count for part in parts])
    recalls = np.array([max(part.estimated_recall, 1e-9) for part in parts])
    recall = weights.sum() / (weights / recalls).sum() if weights.any() else recalls.min()
    return Joined(
        output.pairs_as_added() if join.output == "pairs" else None,
        output.groups(),
        None if None in counts else sum(filter(None, counts)),
        next((part.method for part in parts if part.method != "allpairs"), "allpairs"),
        float(recall),
        max(part.repetitions for part in parts),
        sum(part.candidates for part in parts),
        sketch,
    )


def _is_whole(block_pair: BlockPair, sides: Sides) -> bool:
    """Whether its positions are the items' own numbers."""
    if block_pair.right is None:
        return len(block_pair.left) == sides.items
    return not sides.is_self and len(block_pair.left) + len(block_pair.right) == sides.items


def _collect(joined: Joined, block_pair: BlockPair, sides: Sides, output: ItemCollector) -> None:
    lefts, rights = block_pair.left, block_pair.right_items
    if joined.pairs:
        left, right, similarities = joined.pairs
        for some in slices(len(left), _PAIRS_AT_ONCE):
            output.add(lefts[left[some]], rights[right[some]], similarities[some])
        return
    # A group is as well connected by linking each of its items to its first.
    positions, starts = joined.groups
    items = np.concatenate([lefts, rights + sides.first_right])[positions]
    firsts = np.repeat(items[starts[:-1]], np.diff(starts))
    output.add(firsts, items - sides.first_right, np.ones(len(items)))
