"""The structure of `lsh`: hash tables whose buckets are sorted, read through one priority queue."""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Ints, Longs
from nearfar_engine.errors import InvalidInputError
from nearfar_engine.kernels.bits import rank_of, wide
from nearfar_engine.kernels.deadline import has_passed
from nearfar_engine.kernels.heaps import heapify, pop, sink
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.pointers import by_reference
from nearfar_engine.scoring.boosts import boost_of
from nearfar_engine.scoring.eligibility import is_eligible
from nearfar_engine.scoring.query import Query
from nearfar_engine.scoring.rerank import Search, is_done, rerank
from nearfar_engine.sources.ivf.transform import Transform, apply_transform
from nearfar_engine.sources.lsh.hashes import Hashes

_TABLE, _LIST, _POSITION, _END, _STEP, _READ = range(6)
"""The fields of a cursor, which walks one list of one bucket."""


class Buckets(NamedTuple):
    keys: Ints
    """[table, position], rising. A bucket is a run of positions with one key."""
    rows: Ints
    """[table, list, position]. Within a bucket, list i rises along line i."""
    values: Floats
    """[row, line]. Without lines there is one list, in an order fixed at build time."""


class Tables(NamedTuple):
    transform: Transform
    radius: float
    hashes: Hashes
    lines: Doubles
    buckets: Buckets

    def probe(self, search: Search, query: Query) -> None:
        check_radius(query, self.radius)
        points = apply_transform(self.transform, search.examples.vectors)
        keys, values = self.hashes.keys(points), points @ self.lines.T
        budget = query.candidates or len(search.vectors)
        _probe(search, self.buckets, keys, values, budget)


def check_radius(query: Query, radius: float) -> None:
    if query.band and query.band.max_distance > radius:
        raise InvalidInputError(
            f"max_distance: `lsh` was built for distances up to {radius}; give a `max_distance` "
            "within that, use the method `auto`, or build `lsh` with a larger `max_distance`"
        )


@kernel
def _probe(given: Search, buckets: Buckets, keys: Ints, values: Doubles, budget: int) -> None:
    """Rows that project furthest from the query come first, so too-near ones are seldom read."""
    search, (tables, lists, count) = by_reference(given), buckets.rows.shape
    cursors = np.empty((2 * tables * lists, 6), np.int64)
    priorities, queue = np.empty(len(cursors)), np.empty(len(cursors), np.int64)
    for query in range(len(values)):
        if has_passed(search.deadline):
            return
        waiting = _open(buckets, keys[:, query], cursors)
        for slot in range(waiting):
            priorities[slot], queue[slot] = _priority(buckets, values[query], cursors[slot]), slot
        heapify(priorities, queue, waiting)
        seen, left = np.zeros(count // 64 + 1, np.int64), budget
        while waiting and left and not is_done(search, query):
            cursor = cursors[queue[0]]
            row = wide(buckets.rows[cursor[_TABLE], cursor[_LIST], cursor[_POSITION]])
            if not seen[row >> 6] >> (row & 63) & 1 and is_eligible(search.eligibility, row):
                seen[row >> 6] |= 1 << (row & 63)
                rerank(search, query, row, boost_of(search.boosts, row))
                left -= 1
            cursor[_POSITION] += cursor[_STEP]
            cursor[_READ] += 1
            if cursor[_POSITION] != cursor[_END]:
                priority = _priority(buckets, values[query], cursor)
                # Below zero, the rest of the list belongs to the cursor from its other end.
                if priority >= 0:
                    sink(priorities, queue, waiting, 0, priority, queue[0])
                    continue
            pop(priorities, queue, waiting)
            waiting -= 1


@helper
def _open(buckets: Buckets, keys: Ints, cursors: Longs) -> int:
    """Put cursors on the query's buckets. A list read backwards serves as the opposite line."""
    opened, count = 0, buckets.keys.shape[1]
    for table in range(len(keys)):
        first = rank_of(buckets.keys[table], 0, count, keys[table])
        last = rank_of(buckets.keys[table], first, count, keys[table] + 1) - 1
        for side in range(max(2 * buckets.values.shape[1], 1) if first <= last else 0):
            start, end, step = (first, last + 1, 1) if side % 2 else (last, first - 1, -1)
            for field, value in enumerate((table, side // 2, start, end, step, 0)):
                cursors[opened, field] = value
            opened += 1
    return opened


@helper
def _priority(buckets: Buckets, query_values: Doubles, cursor: Longs) -> float:
    """a·(x − q). With a fixed order, the buckets take turns instead."""
    table, line, position = cursor[_TABLE], cursor[_LIST], cursor[_POSITION]
    if len(query_values) == 0:
        return float(1 / (1 + cursor[_READ]))
    gap: float = buckets.values[buckets.rows[table, line, position], line] - query_values[line]
    return float(-cursor[_STEP] * gap)
