"""Each left vector's nearest right ones by a named method, and the recall that this gives."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Floats, Longs, Mask
from nearfar_engine.joins.matches import Answers, BatchReceiver, search_each
from nearfar_engine.scoring.costs import BYTES_PER_NANOSECOND
from nearfar_engine.scoring.query import Query
from nearfar_engine.searching.library import search
from nearfar_engine.sources.scope import SegmentView
from nearfar_engine.sources.segment import Segment
from nearfar_engine.task import Task, slices

_SAMPLED_QUERIES, _SAMPLED_AT_ONCE = 256, 32


class MethodSearcher(NamedTuple):
    """The right vectors are the allowed rows of some segments, in their order."""

    queries: Floats
    segments: Sequence[Segment]
    allowed: Sequence[Mask | None]
    rows: Longs
    """Of the right vectors, numbered through the segments."""
    skip: Longs
    """For each query, the row that is the same item, or -1."""
    query: Query
    max_distance: float
    """It cuts the answers afterwards. In `query` it would send all short answers to the scan."""

    @classmethod
    def of(
        cls,
        left: Floats,
        stored: Sequence[SegmentView],
        right_items: Longs,
        skip: Longs,
        query: Query,
        max_distance: float,
    ) -> "MethodSearcher":
        """`right_items` and `skip` are as in `sides.py`: the former are positions among the allowed
        rows of `stored`, and the latter among the former."""
        segments = [part.segment for part in stored]
        masks = [np.ones(len(one), np.bool_) if mask is None else mask for one, mask, *_ in stored]
        rows = np.flatnonzero(np.concatenate(masks))[right_items]
        is_right = np.zeros(sum(map(len, segments)), np.bool_)
        is_right[rows] = True
        masks = np.split(is_right, [part.offset for part in stored[1:]])
        allowed = [None if mask.all() else mask for mask in masks]
        skipped = np.where(skip < 0, -1, rows[skip])
        return cls(left, segments, allowed, rows, skipped, query, max_distance)

    def answer(self, queries: Longs, k: int) -> Answers:
        vectors, query, skip = self.queries[queries], replace(self.query, k=k), self.skip[queries]
        hits = search(self.segments, vectors, query, allowed=self.allowed, skip=skip)
        counts = np.minimum(hits.counts, _leading_count(hits.distances <= self.max_distance))
        positions, examined = self.rows.searchsorted(hits.rows), int(hits.examined.sum())
        return Answers(positions, hits.distances, counts, examined, bool(hits.exact.all()))

    def match_all(self, receive: BatchReceiver, task: Task) -> None:
        """On the executor, if there is one and each of its workers has room for both sides."""
        size = self.queries.nbytes + sum(segment.memory_bytes for segment in self.segments)
        if task.executor and size > task.executor.room:
            task = replace(task, executor=None)
        cost = sum(segment.cost(self.query) for segment in self.segments) / BYTES_PER_NANOSECOND + 1
        step = int(task.grain(cost * len(self.queries)) / cost) + 1
        search_each(self, np.arange(len(self.queries)), step, self.query.k, receive, task)

    def sampled_recall(self, task: Task) -> float:
        """The share of the true pairs that it finds for some of the left vectors. Ties count."""
        exactly = self._replace(query=self.query.made_exact())
        count, k = len(self.queries), self.query.k
        sample = np.linspace(0, count - 1, min(count, _SAMPLED_QUERIES), dtype=np.int64)

        def found_and_wanted(some: slice) -> tuple[int, int]:
            ours, true = self.answer(sample[some], k), exactly.answer(sample[some], k)
            found = sum(
                np.count_nonzero(own[:size] <= keys[:wanted].max(initial=-np.inf))
                for own, size, keys, wanted in zip(
                    ours.keys, ours.counts, true.keys, true.counts, strict=True
                )
            )
            return int(found), int(true.counts.sum())

        counts = task.map(found_and_wanted, slices(len(sample), _SAMPLED_AT_ONCE))
        found, wanted = np.sum(counts, axis=0).tolist()
        return float(found / wanted) if wanted else 1.0


def _leading_count(flags: Mask) -> Longs:
    """For each row, how many flags are set before the first that is not."""
    counts: Longs = np.logical_and.accumulate(flags, axis=1).sum(axis=1)
    return counts
