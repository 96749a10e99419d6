"""Similarity joins of sets and of vectors.

A join is *symmetric* if it has a threshold alone (`symmetric.py`). With `k`, or by containment, it
is *directed* (`directed.py`). Either is made of joins between two blocks of items (`sides.py`),
of which there is usually just one.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from nearfar_engine.arrays import Doubles, Floats
from nearfar_engine.errors import InvalidInputError
from nearfar_engine.joins.blocks import join_in_blocks
from nearfar_engine.joins.directed import join_directed
from nearfar_engine.joins.inputs import SetInput, VectorInput
from nearfar_engine.joins.matches import BatchReceiver
from nearfar_engine.joins.output import Joined, Pairs
from nearfar_engine.joins.request import Join
from nearfar_engine.joins.set_search import match_sets
from nearfar_engine.joins.sides import BlockPair, Sides
from nearfar_engine.joins.symmetric import join_symmetric
from nearfar_engine.joins.vectors.by_method import MethodSearcher
from nearfar_engine.joins.vectors.join import Neighbours, match_vectors
from nearfar_engine.scoring.checks import as_matrix
from nearfar_engine.scoring.query import Band, Query
from nearfar_engine.sets.corpus.prepared import Sets, run_or_rows
from nearfar_engine.sources.methods import METHODS
from nearfar_engine.sources.scope import SegmentView, with_masks
from nearfar_engine.sources.segment import Segment
from nearfar_engine.task import Task

_BYTES_PER_TOKEN, _BYTES_PER_ROW = 16.0, 400
"""Of what is shared with an executor."""


def join_sets(
    left: Sets,
    right: Sets | None,
    join: Join,
    task: Task | None = None,
    *,
    left_allowed: ArrayLike | None = None,
    right_allowed: ArrayLike | None = None,
) -> Joined:
    """With no `right`, `left` is joined with itself. Every reported pair is verified.

    `left_allowed` and `right_allowed` have a flag for each item: whether it takes part on that
    side. In a self-join, `left_allowed` holds for both sides unless `right_allowed` is given.
    """
    join.check_for_sets()
    first, task = left.checked(), task or Task()
    second = first if right is None else right.checked()
    sizes = [_BYTES_PER_TOKEN * np.diff(sets.offsets) + _BYTES_PER_ROW for sets in (first, second)]
    sides = Sides.of(
        len(sizes[0]), None if right is None else len(sizes[1]), left_allowed, right_allowed
    )

    def sets_of(block_pair: BlockPair) -> tuple[Sets, Sets | None]:
        one, other = block_pair
        return first.take(one), None if other is None else second.take(other)

    def find_pairs(block_pair: BlockPair, receive: BatchReceiver, task: Task) -> None:
        skip = sides.same_items(block_pair)
        match_sets(*sets_of(block_pair), skip, join.rule(), join.k, receive, task)

    def join_blocks(block_pair: BlockPair, task: Task) -> Joined:
        source = SetInput(*sets_of(block_pair), join.rule(), join.method == "auto", task.part(0.05))
        return join_symmetric(source, join, task.part(0.95))

    if join.is_directed:
        return join_directed(find_pairs, sides.directed_block_pairs(sizes, task), sides, join, task)
    return join_in_blocks(join_blocks, sides.symmetric_block_pairs(sizes, task), sides, join, task)


def join_vectors(
    left: ArrayLike,
    right: ArrayLike | None,
    join: Join,
    task: Task | None = None,
    *,
    left_allowed: ArrayLike | None = None,
    right_allowed: ArrayLike | None = None,
    stored: Sequence[SegmentView] = (),
) -> Joined:
    """The same for vectors: by their cosine or, with `k`, by any `metric`.

    A named method is built for the join, unless `stored` gives segments that have it. Their
    allowed rows must be the right vectors, in order.
    """
    if not join.metric and join.measure != "cosine":
        raise InvalidInputError(
            "measure: vectors are joined by `cosine`, or with `k` by a `metric`"
        )
    metric, task = join.metric or "cosine", task or Task()
    first = as_matrix(left, metric, "left")
    second = first if right is None else as_matrix(right, metric, "right", first.shape[1])
    size = 6.0 * first.shape[1] + _BYTES_PER_ROW
    sizes: list[Doubles] = [np.full(len(vectors), size) for vectors in (first, second)]
    sides = Sides.of(
        len(first), None if right is None else len(second), left_allowed, right_allowed
    )

    def vectors_of(block_pair: BlockPair, task: Task) -> tuple[Floats, Floats | None]:
        rows = sum(len(items) for items in block_pair if items is not None)
        task.reserve(rows * (size + 2 * _BYTES_PER_ROW), "this join", "join fewer vectors")
        one, other = block_pair
        return first[run_or_rows(one)], None if other is None else second[run_or_rows(other)]

    def find_pairs(block_pair: BlockPair, receive: BatchReceiver, task: Task) -> None:
        recall = 1.0 if join.method == "allpairs" else join.recall
        wanted = Neighbours(metric, join.k, _band_of(join), recall, join.seed)
        skip = sides.same_items(block_pair)
        match_vectors(*vectors_of(block_pair, task), skip, wanted, receive, task)

    def join_blocks(block_pair: BlockPair, task: Task) -> Joined:
        source = VectorInput(
            *vectors_of(block_pair, task), join.rule().threshold, join.max_similarity
        )
        return join_symmetric(source, join, task)

    if not join.is_directed:
        return join_in_blocks(
            join_blocks, sides.symmetric_block_pairs(sizes, task), sides, join, task
        )
    by_distance = replace(join, metric=metric)
    if join.has_named_method:
        joined = _join_by_method(vectors_of, stored, sides, by_distance, task)
    else:
        block_pairs = sides.directed_block_pairs(sizes, task)
        joined = join_directed(find_pairs, block_pairs, sides, by_distance, task)
    return joined if join.metric or not joined.pairs else _with_cosines(joined, join)


def _join_by_method(
    vectors_of: Callable[[BlockPair, Task], tuple[Floats, Floats | None]],
    stored: Sequence[SegmentView],
    sides: Sides,
    join: Join,
    task: Task,
) -> Joined:
    """Each side is one block, since a search takes hardly less time in a part of the rows."""
    assert join.k
    assert join.metric
    metric, band, recalls = join.metric, _band_of(join), []
    inner_edge = None if band.min_distance == -np.inf else Band(band.min_distance)
    query = Query("nearest", join.k, join.method, candidates=join.candidates, band=inner_edge)

    def find_pairs(block_pair: BlockPair, receive: BatchReceiver, task: Task) -> None:
        (left, right), parts, items = vectors_of(block_pair, task), stored, block_pair.right_items
        if not stored:
            segment = Segment(metric, left if right is None else right)
            segment = segment.build(METHODS[join.method](), seed=join.seed, task=task.part(0.7))
            parts, items, task = with_masks([segment], None), np.arange(len(items)), task.part(0.3)
        skip = sides.same_items(block_pair)
        searcher = MethodSearcher.of(left, parts, items, skip, query, band.max_distance)
        searcher.match_all(receive, task.part(0.95))
        recalls.append(searcher.sampled_recall(task.part(0.05)))

    joined = join_directed(find_pairs, sides.whole(), sides, join, task)
    if joined.method == "allpairs":  # The sides were so small that they were scanned.
        return joined
    return replace(joined, method=join.method, estimated_recall=recalls[0])


def _band_of(join: Join) -> Band:
    """The cosine distances that the join's bounds on similarity leave."""
    low = -np.inf if join.max_similarity == 1 else 1 - join.max_similarity
    return Band(low, np.inf if join.threshold is None else 1 - join.threshold)


def _with_cosines(joined: Joined, join: Join) -> Joined:
    """In place of cosine distances. They are clipped, so that rounding keeps them in bounds."""
    assert joined.pairs
    left, right, distances = joined.pairs
    cosines = np.subtract(1, distances, out=distances)
    cosines.clip(join.threshold, join.max_similarity, out=cosines)
    return replace(joined, pairs=Pairs(left, right, cosines))
