"""Each left vector's nearest right ones, by the faster of two ways.

A batch search from each row serves every join, and gains from all that its bounds rule out. Where
they rule out little, a cosine self-join is faster by `triangle.py`. Both are tried on a few rows.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Floats, Longs
from nearfar_engine.joins.matches import Answers, BatchReceiver, search_each
from nearfar_engine.joins.vectors.radii import cosine_radii, rows_tried
from nearfar_engine.joins.vectors.triangle import Triangle
from nearfar_engine.scoring.costs import BYTES_PER_NANOSECOND, SHARED_SCAN_COST
from nearfar_engine.scoring.metrics import Metric
from nearfar_engine.scoring.query import Band, Query
from nearfar_engine.searching.driver import SWEEP_GROUP
from nearfar_engine.searching.library import search
from nearfar_engine.sources.ivf.index import build_bytes
from nearfar_engine.sources.ivf.partition import Partition
from nearfar_engine.sources.segment import Segment
from nearfar_engine.task import Task

_BUILD_FROM = 512
"""Fewer queries than this are answered sooner by brute force than an index is built."""
_TRIANGLE_FROM, _TRIAL_QUERIES = 4096, 96
_PREPARATION_COST = 60
"""About the nanoseconds that a triangle takes to prepare, for each value of each vector."""
_BYTES_PER_VALUE = 24
"""At the peak of that preparation."""


class Neighbours(NamedTuple):
    """Which neighbours are wanted for each left vector."""

    metric: Metric
    k: int | None
    """None for all in the band."""
    band: Band
    recall: float = 1.0
    seed: int = 0


class _Searcher(NamedTuple):
    queries: Floats
    segment: Segment
    query: Query
    skip: Longs

    def answer(self, queries: Longs, k: int) -> Answers:
        query, segment, vectors = replace(self.query, k=k), self.segment, self.queries[queries]
        if segment.metric == "dot" and not vectors.any():
            # Every row ties, so no bound could rule one out. The first rows win.
            segment = Segment("dot", segment.vectors[: k + 1])
        hits = search([segment], vectors, query, skip=self.skip[queries])
        candidates, is_exact = int(hits.examined.sum()), bool(hits.exact.all())
        return Answers(hits.rows, hits.distances, hits.counts, candidates, is_exact)


def match_vectors(
    left: Floats,
    right: Floats | None,
    skip: Longs,
    wanted: Neighbours,
    receive: BatchReceiver,
    task: Task,
) -> None:
    """`skip` has for each left vector a right one that is the same item, or -1."""
    segment = Segment(wanted.metric, left if right is None else right)
    if len(left) >= _BUILD_FROM:
        size = build_bytes(segment.vectors, task.pool.threads)
        task.reserve(size, "the index of this join", "join fewer vectors")
        segment = segment.build(seed=wanted.seed, task=task.part(0.1))
        task = task.part(0.9)
    band = None if wanted.band == Band() else wanted.band
    query = Query(k=wanted.k or 1, recall=wanted.recall, band=band)
    searcher, queries = _Searcher(left, segment, query, skip), np.arange(len(left))
    if right is None and segment.index:
        partition = segment.index.partition
        if triangle := _triangle_if_faster(searcher, partition, wanted, task.part(0)):
            triangle.join(receive, task)
            return
        # Queries from one cell go on to visit the same cells, and share their codes.
        queries = partition.rows[partition.rows >= 0].astype(np.int64)
    cost = SHARED_SCAN_COST * segment.cost(query) / BYTES_PER_NANOSECOND + 1
    step = max(int(task.grain(cost * len(left)) / cost), SWEEP_GROUP)
    # Zero vectors, such as users without a history, are quick in batches of their own.
    is_zero = ~np.asarray(left.any(axis=1))[queries]
    for some in filter(len, (queries[is_zero], queries[~is_zero])):
        search_each(searcher, some, step, wanted.k, receive, task.part(len(some) / len(left)))


def _triangle_if_faster(
    searcher: _Searcher, partition: Partition, wanted: Neighbours, task: Task
) -> Triangle | None:
    vectors, k, band = searcher.queries, wanted.k, wanted.band
    is_large = len(vectors) >= max(_TRIANGLE_FROM, 4 * rows_tried(k) if k else 0)
    if not (wanted.metric == "cosine" and is_large):
        return None
    trial = np.linspace(0, len(vectors) - 1, _TRIAL_QUERIES, dtype=np.int64)
    alone = Task(cancelled=task.cancelled)
    by_search = _nanoseconds(lambda: search_each(searcher, trial, len(trial), k, _ignore, alone))
    by_search *= len(vectors) / len(trial)
    if by_search < 2 * _PREPARATION_COST * vectors.size:
        return None
    if not task.has_room_for(_BYTES_PER_VALUE * vectors.size, "comparing all pairs"):
        return None

    lengths = np.sqrt(np.einsum("ij,ij->i", vectors, vectors, dtype=np.float64))
    units = np.divide(vectors, lengths[:, None], out=np.empty_like(vectors))
    radii = np.full(len(vectors), band.max_distance)
    if k:
        radii = np.minimum(radii, cosine_radii(units, partition, k, band.min_distance, task))
    triangle = Triangle.of(vectors, units, radii, band.min_distance)
    return triangle if triangle.estimate_time() < by_search else None


def _nanoseconds(work: Callable[[], object]) -> float:
    """Of this thread alone, so that other work on the machine does not count."""
    start = time.thread_time_ns()
    work()
    return time.thread_time_ns() - start


def _ignore(_found: object) -> None:
    pass
