"""Query-dependent furthest neighbours: by random projections, or in a general metric by pivots.

`projections` is from Pagh, Silvestri, Sivertsen and Skala, "Approximate Furthest Neighbor in High
Dimensions". `pivots` is the closing idea of chapter 2 in Sivertsen, "Similarity Problems in High
Dimensions": by the triangle inequality, d(pivot, x) - d(pivot, q) is a lower bound on d(q, x).
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Ints, Longs
from nearfar_engine.errors import InvalidInputError
from nearfar_engine.scoring.metrics import COSINE, all_distances
from nearfar_engine.scoring.rerank import Search
from nearfar_engine.sources.furthest.proposing import ProposingMethod
from nearfar_engine.sources.furthest.ranked_lists import (
    RankedLists,
    gaussian_lines,
    project,
    rank_rows,
    reserve_lists,
)
from nearfar_engine.sources.ivf.index import IvfIndex
from nearfar_engine.sources.ivf.transform import Transform, apply_transform
from nearfar_engine.task import Task


class ProjectionLists(NamedTuple):
    transform: Transform
    budget: int
    lines: Floats
    lists: RankedLists

    def propose(self, search: Search, budget: int) -> tuple[Ints, Longs]:
        return self.lists.merge(
            apply_transform(self.transform, search.examples.vectors) @ self.lines.T, search, budget
        )


@dataclass(frozen=True)
class Projections(ProposingMethod):
    """Approximate furthest neighbours from lists of the items that lie furthest along random lines.

    Give `c`, or give the sizes `projections` and `candidates`.
    """

    name = "projections"
    metrics = ("euclidean", "cosine")
    structure = ProjectionLists

    c: float | None = None
    """An approximation factor, above 1 and at most 16, from which both sizes are derived. With
    probability 0.72 or more, the first hit is within this factor of the furthest distance."""
    projections: int | None = None
    """The number of random Gaussian lines, 32 by default."""
    candidates: int | None = None
    """The length of each line's list, and how many items a query examines unless it sets its own
    number. It is 256 by default."""

    def __post_init__(self) -> None:
        self.check_sizes("projections", "candidates")
        if self.c is not None and not 1 < self.c <= 16:
            raise InvalidInputError(
                "`c` must be above 1 and at most 16; for exact answers, use the method `exact`"
            )
        if self.c and (self.projections or self.candidates):
            raise InvalidInputError("give `c`, or `projections` and `candidates`, but not both")

    def sizes(self, count: int, metric: int) -> tuple[int, int]:
        """The number of lines and of candidates, for a segment of `count` rows."""
        if self.c is None:
            return self.projections or 32, min(self.candidates or 256, count)
        # A cosine distance is already the square of a Euclidean one.
        c_squared = self.c if metric == COSINE else self.c**2
        lines = math.ceil(2 * count ** (1 / c_squared))
        candidates = 1 + math.e**2 * lines * max(math.log(count), 1) ** (c_squared / 2 - 1 / 3)
        return lines, math.ceil(min(candidates, count))

    def build(
        self, index: IvfIndex, vectors: Floats, rng: np.random.Generator, task: Task
    ) -> ProjectionLists:
        transform, (count, dim) = index.partition.transform, vectors.shape
        projections, candidates = self.sizes(count, transform.metric)
        advice = "raise `c`" if self.c else "lower `projections` or `candidates`"
        reserve_lists(projections, candidates, dim, advice, task)
        lines = gaussian_lines(projections, dim, rng, task)
        lists = rank_rows(project, lines, candidates, transform, vectors, task)
        return ProjectionLists(transform, candidates, lines, lists)


class PivotLists(NamedTuple):
    transform: Transform
    budget: int
    pivots: Floats
    """In working coordinates, as the lists' values are."""
    lists: RankedLists

    def propose(self, search: Search, budget: int) -> tuple[Ints, Longs]:
        points = (
            apply_transform(self.transform, search.examples.vectors)
            .clip(-1e30, 1e30)
            .astype(np.float32)
        )
        to_pivots: Doubles = all_distances(self.transform.metric, points, self.pivots)
        return self.lists.merge(to_pivots, search, budget)


@dataclass(frozen=True)
class Pivots(ProposingMethod):
    """Approximate furthest neighbours from lists of the items furthest from random pivot items."""

    name = "pivots"
    metrics = ("manhattan", "euclidean")
    structure = PivotLists

    pivots: int = 32
    """The number of items that are drawn as pivots."""
    candidates: int = 256
    """The length of each pivot's list, and how many items a query examines by default."""

    def __post_init__(self) -> None:
        self.check_sizes("pivots", "candidates")

    def build(
        self, index: IvfIndex, vectors: Floats, rng: np.random.Generator, task: Task
    ) -> PivotLists:
        transform, (count, dim) = index.partition.transform, vectors.shape
        wanted, candidates = min(self.pivots, count), min(self.candidates, count)
        reserve_lists(wanted, candidates, dim, "lower `pivots` or `candidates`", task)
        pivots = apply_transform(
            transform, vectors[rng.choice(count, wanted, replace=False)]
        ).astype(np.float32)
        lists = rank_rows(
            partial(all_distances, transform.metric), pivots, candidates, transform, vectors, task
        )
        return PivotLists(transform, candidates, pivots, lists)
