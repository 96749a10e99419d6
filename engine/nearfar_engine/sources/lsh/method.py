"""Annulus queries by hashing: buckets keep out what is too far, projections what is too near.

Pagh, Silvestri, Sivertsen and Skala, "Approximate Furthest Neighbor with Application to
Annulus Query"; chapter 3 of Sivertsen, "Similarity Problems in High Dimensions".
"""

import math
from dataclasses import dataclass

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Ints, Longs
from nearfar_engine.errors import InvalidInputError
from nearfar_engine.scoring.costs import rerank_cost
from nearfar_engine.scoring.metrics import all_distances
from nearfar_engine.scoring.query import FIRST, Query
from nearfar_engine.scoring.rerank import Search
from nearfar_engine.sources.ivf.index import IvfIndex
from nearfar_engine.sources.ivf.transform import apply_transform
from nearfar_engine.sources.lsh.tables import Buckets, Tables, check_radius, collision, draw_hashes
from nearfar_engine.sources.method import Method, Scan
from nearfar_engine.task import Task

_MOST_HASHES = 64
_SAMPLE = 100
_LOOKUP_COST = 16_000
"""Two binary searches and the first read of each list, nearly all of them cache misses."""


@dataclass(frozen=True)
class Lsh(Method):
    """Approximate annulus queries by locality-sensitive hashing.

    A search stops at the first k hits in the band, so `order` only sorts those. It may miss hits.
    """

    name = "lsh"
    answers = "annulus queries"
    metrics = ("euclidean", "cosine", "manhattan")
    structure = Tables
    may_answer_short = True

    max_distance: float
    """The largest `max_distance` that a query's band may have."""
    success: float = 0.9
    """The minimum probability that an item in the band shares a bucket with the query."""
    compact: bool = False
    """Keeps each bucket in one fixed order instead of one for each line, which saves memory."""
    projections: int = 4
    """The number of random lines along which a bucket is sorted, to skip items that are too
    near."""
    max_tables: int = 64
    """The maximum number of hash tables, which limits the memory."""

    def __post_init__(self) -> None:
        self.check_sizes("projections", "max_tables")
        if not 1e-100 <= self.max_distance <= 1e100:
            raise InvalidInputError("`max_distance` must be positive and finite")
        if not 0 < self.success < 1:
            raise InvalidInputError(
                "`success` must be above 0 and below 1; for exact answers, use the method `auto`"
            )

    @classmethod
    def can_answer(cls, query: Query) -> bool:
        return query.kind == "annulus"

    @classmethod
    def options_for(cls, query: Query) -> dict[str, float]:
        return {"max_distance": query.band.max_distance} if query.band else {}

    @classmethod
    def search(cls, structure: Tables | None, search: Search, query: Query, scan: Scan) -> None:
        """With tables or without, it stops at the first k."""
        search = search._replace(params=search.params._replace(keep=FIRST))
        search.topk.states["exact"] = False
        if structure:
            structure.probe(search, query)
        else:
            scan.run(search)

    def admit(self, query: Query) -> None:
        check_radius(query, self.max_distance)

    def sizes(self, metric: int, vectors: Floats, rng: np.random.Generator) -> tuple[int, int]:
        """The tables and the hashes a table that reach `success` with the least expected work."""
        (count, dim), radius = vectors.shape, self.max_distance
        left, right = vectors[rng.integers(count, size=(2, _SAMPLE))]
        apart = all_distances(metric, left, right).ravel()
        too_far = collision(metric, apart[apart > radius], radius)
        at_edge = collision(metric, np.array([radius]), radius).item()
        # With no hashes there is one bucket, which cannot miss.
        costs = {(1, 0): count * len(too_far) / len(apart) * rerank_cost(dim)}
        for hashes in range(1, _MOST_HASHES + 1):
            if not 1e-12 < at_edge**hashes < 1:
                break
            tables = math.ceil(math.log1p(-self.success) / math.log1p(-(at_edge**hashes)))
            if tables <= self.max_tables:
                strays = count * np.sum(too_far**hashes) / len(apart)
                per_table = _LOOKUP_COST + 8 * hashes * dim + strays * rerank_cost(dim)
                costs[tables, hashes] = tables * per_table
        return min(costs, key=costs.__getitem__)

    def build(
        self, index: IvfIndex, vectors: Floats, rng: np.random.Generator, task: Task
    ) -> Tables:
        transform, (count, dim) = index.partition.transform, vectors.shape
        tables, depth = self.sizes(transform.metric, vectors, rng)
        lists = 1 if self.compact else self.projections
        size = 4 * count * tables * (lists + 1) + 8 * dim * tables * depth
        task.reserve(
            size + self.projections * (16 * count + 8 * dim),
            f"{tables} tables of {lists} lists of {count:,} rows",
            "set `compact`, or lower `projections` or `max_tables`",
        )
        hashes = draw_hashes(transform, self.max_distance, tables, depth, rng)
        lines = rng.standard_normal((self.projections, dim))
        keys = np.empty((tables, count), np.int32)
        values = np.empty((count, len(lines)), np.float32)

        def measure(some: slice) -> None:
            points = apply_transform(transform, vectors[some])
            keys[:, some], values[some] = hashes.keys(points), points @ lines.T

        task.part(0.4).map_rows(measure, count, max(dim, tables * depth, len(lines)))
        rows = np.empty((tables, lists, count), np.int32)
        along = [] if self.compact else [np.argsort(line) for line in values.T]

        def sort_table(table: int) -> None:
            for position, order in enumerate(along or [_outliers_last(keys[table], values)]):
                rows[table, position] = _by_bucket(keys[table], order)
            keys[table].sort()

        task.part(0.6).map(sort_table, range(tables))
        if self.compact:
            lines, values = np.empty((0, dim)), np.empty((count, 0), np.float32)
        return Tables(transform, self.max_distance, hashes, lines, Buckets(keys, rows, values))


def _by_bucket(keys: Ints, order: Longs) -> Longs:
    """Rows by key, and within a key in `order`. Packed keys sort far faster than a stable sort."""
    packed = keys[order].astype(np.int64) << 32 | np.arange(len(order))
    rows: Longs = order[np.sort(packed) & 0xFFFFFFFF]
    return rows


def _outliers_last(keys: Ints, values: Floats) -> Longs:
    """Rows by their largest projection, measured from the middle of their own bucket."""
    _, bucket, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    middles: Doubles = np.stack([np.bincount(bucket, line) / sizes for line in values.T], axis=1)
    return np.argsort(np.abs(values - middles[bucket]).max(axis=1))
