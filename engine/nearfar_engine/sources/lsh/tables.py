"""The structure of `lsh`: hash tables whose buckets are sorted, read through one priority queue.

The hashes are p-stable ones for L2 and L1, and sign hashes for cosine.
"""

import math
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
from nearfar_engine.scoring.metrics import COSINE, MANHATTAN
from nearfar_engine.scoring.query import Query
from nearfar_engine.scoring.rerank import Search, is_done, rerank
from nearfar_engine.sources.ivf.transform import Transform, apply_transform

_WIDTH = 4.0
"""Of a p-stable hash's slots, in units of the outer radius."""
_MIX = np.uint64(0x9E3779B97F4A7C15)
_FURTHEST_SLOT = 2.0**62
_TURNS_PER_CHECK = 1024
_TABLE, _LIST, _POSITION, _END, _STEP, _READ = range(6)
"""The fields of a cursor, which walks one list of one bucket."""


def collision(metric: int, distances: Doubles, radius: float) -> Doubles:
    """The probability that one hash agrees on two points that are each distance apart."""
    return np.array([_collision(metric, distance, radius) for distance in distances.tolist()])


def _collision(metric: int, distance: float, radius: float) -> float:
    if metric == COSINE:
        return 1 - math.acos(max(1 - distance, -1)) / math.pi
    slot = max(_WIDTH * radius / max(distance, radius * 1e-9), 1e-100)
    if metric == MANHATTAN:
        return (2 * math.atan(slot) - math.log1p(slot**2) / slot) / math.pi
    return math.erf(slot / 2**0.5) + math.expm1(-slot * slot / 2) * math.sqrt(2 / math.pi) / slot


class Hashes(NamedTuple):
    """For each table, several hashes of a point in working coordinates, joined into one key."""

    signs: bool
    directions: Doubles
    """[table, hash, coordinate]"""
    offsets: Doubles

    def keys(self, points: Doubles) -> Ints:
        """[table, point]. Two tuples may share a key, which only adds candidates."""
        tables, hashes, dim = self.directions.shape
        values = points @ self.directions.reshape(tables * hashes, dim).T
        keys = np.empty((tables, len(points)), np.int32)
        _join(self.signs, values, self.offsets, keys)
        return keys


def draw_hashes(
    transform: Transform, radius: float, tables: int, hashes: int, rng: np.random.Generator
) -> Hashes:
    shape = (tables, hashes, len(transform.centre))
    stable = (
        rng.standard_cauchy(shape) if transform.metric == MANHATTAN else rng.standard_normal(shape)
    )
    if transform.metric == COSINE:
        # The offsets move the planes back through the origin, which the transform has shifted.
        return Hashes(True, stable, stable @ transform.centre / transform.scale)
    return Hashes(False, stable * (transform.scale / (_WIDTH * radius)), rng.random(shape[:2]))


@kernel
def _join(signs: bool, values: Doubles, offsets: Doubles, keys: Ints) -> None:
    tables, hashes = offsets.shape
    for point in range(len(values)):
        for table in range(tables):
            key = np.uint64(0)
            for position in range(hashes):
                value = values[point, table * hashes + position] + offsets[table, position]
                slot = math.floor(min(max(value, -_FURTHEST_SLOT), _FURTHEST_SLOT))
                key = (key + np.uint64(np.int64(slot >= 0) if signs else slot)) * _MIX
                key ^= key >> np.uint64(29)
            keys[table, point] = key >> np.uint64(33)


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
        waiting = _open(buckets, keys[:, query], cursors)
        for slot in range(waiting):
            priorities[slot], queue[slot] = _priority(buckets, values[query], cursors[slot]), slot
        heapify(priorities, queue, waiting)
        seen, left, turn = np.zeros(count // 64 + 1, np.int64), budget, 0
        while waiting and left and not is_done(search, query):
            if turn % _TURNS_PER_CHECK == 0 and has_passed(search.deadline):
                return
            cursor, turn = cursors[queue[0]], turn + 1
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
