"""The structure of the query-dependent methods: the top rows for each anchor, and a queue.

An anchor is a line or a pivot. A row whose value lies far above the query's is far from the
query, so rows are proposed in order of that difference.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Ints, Longs
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.deadline import has_passed
from nearfar_engine.kernels.heaps import heapify, pop, sink
from nearfar_engine.kernels.jit import kernel, unchecked
from nearfar_engine.kernels.pointers import by_reference
from nearfar_engine.kernels.seen import first_sight, table_size
from nearfar_engine.scoring.eligibility import is_eligible
from nearfar_engine.scoring.rerank import Search
from nearfar_engine.sources.ivf.transform import Transform, apply_transform
from nearfar_engine.task import Task, slices

_VALUES_AT_ONCE = 1 << 24

Measure = Callable[[Floats, Floats], Floats | Doubles]
"""Takes anchors and points, and gives [anchor, point] values."""


def gaussian_lines(count: int, dim: int, rng: np.random.Generator, task: Task) -> Floats:
    task.reserve(4 * count * dim, f"{count:,} random projections", "lower `projections`")
    return rng.standard_normal((count, dim), np.float32)


def project(lines: Floats, points: Floats) -> Floats:
    return lines @ points.T


def measure_rows(
    measure: Measure, anchors: Floats, transform: Transform, vectors: Floats, task: Task
) -> Iterator[tuple[slice, Floats]]:
    """The values of all rows in working coordinates, for a few anchors at a time."""

    def values_for(some: slice) -> Floats:
        values = np.empty((some.stop - some.start, len(vectors)), np.float32)

        def fill(rows: slice) -> None:
            values[:, rows] = measure(
                anchors[some], apply_transform(transform, vectors[rows]).astype(np.float32)
            )

        task.part(len(values) / len(anchors)).map_rows(fill, *vectors.shape)
        return values

    for some in slices(len(anchors), max(_VALUES_AT_ONCE // len(vectors), 1)):
        yield some, values_for(some)


class RankedLists(NamedTuple):
    values: Floats
    """[anchor, rank], falling."""
    rows: Ints

    def merge(self, query_values: Doubles, search: Search, budget: int) -> tuple[Ints, Longs]:
        proposals = np.zeros((len(query_values), budget), np.int32)
        sizes = np.zeros(len(query_values), np.int64)
        seen = np.empty(table_size(budget), np.int32)
        _merge(self, query_values, search, seen, proposals, sizes)
        return proposals, sizes


def reserve_lists(anchors: int, length: int, dim: int, advice: str, task: Task) -> None:
    task.reserve(anchors * (8 * length + 4 * dim), f"{anchors:,} lists of {length:,} rows", advice)


def rank_rows(
    measure: Measure,
    anchors: Floats,
    length: int,
    transform: Transform,
    vectors: Floats,
    task: Task,
) -> RankedLists:
    shape = (len(anchors), length)
    lists = RankedLists(np.empty(shape, np.float32), np.empty(shape, np.int32))

    def keep_top(entry: tuple[int, Floats]) -> None:
        anchor, values = entry
        top = np.argpartition(values, -length)[-length:]
        lists.rows[anchor] = top = top[np.argsort(-values[top])]
        lists.values[anchor] = values[top]

    for some, values in measure_rows(measure, anchors, transform, vectors, task):
        task.part(0).map(keep_top, list(enumerate(values, some.start)))
    return lists


@unchecked
@kernel
def _merge(
    lists: RankedLists,
    query_values: Doubles,
    search: Search,
    seen: Ints,
    proposals: Ints,
    sizes: Longs,
) -> None:
    """Unlike the printed algorithm, this skips a row met twice and drops an exhausted list."""
    tests, (anchors, length) = by_reference(search).eligibility, lists.rows.shape
    priorities, entries = np.empty(anchors), np.empty(anchors, np.int64)
    for query in range(len(query_values)):
        if has_passed(search.deadline):
            return
        seen[:] = -1
        for anchor in range(anchors):
            priorities[anchor] = lists.values[anchor, 0] - query_values[query, anchor]
            entries[anchor] = anchor * length
        waiting = anchors
        heapify(priorities, entries, waiting)
        while waiting and sizes[query] < proposals.shape[1]:
            anchor, rank = divmod(entries[0], length)
            row = lists.rows[anchor, rank]
            if is_eligible(tests, wide(row)) and first_sight(seen, row):
                proposals[query, sizes[query]] = row
                sizes[query] += 1
            if rank + 1 < length:
                priority = lists.values[anchor, rank + 1] - query_values[query, anchor]
                sink(priorities, entries, waiting, 0, priority, entries[0] + 1)
            else:
                pop(priorities, entries, waiting)
                waiting -= 1
