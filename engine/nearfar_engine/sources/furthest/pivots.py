"""Query-dependent furthest neighbours in a general metric: pivots in place of projections.

The closing idea of chapter 2 in Sivertsen, "Similarity Problems in High Dimensions". By the
triangle inequality d(pivot, x) - d(pivot, q) is a lower bound on d(q, x).
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Ints, Longs
from nearfar_engine.scoring.eligibility import Eligibility
from nearfar_engine.scoring.metrics import all_distances
from nearfar_engine.sources.furthest.proposing import ProposingMethod
from nearfar_engine.sources.furthest.ranked_lists import (
    RankedLists,
    rank_rows,
    reserve_lists,
)
from nearfar_engine.sources.ivf.index import IvfIndex
from nearfar_engine.sources.ivf.transform import Transform, apply_transform
from nearfar_engine.task import Task


class PivotLists(NamedTuple):
    transform: Transform
    budget: int
    pivots: Floats
    """In working coordinates, as the lists' values are."""
    lists: RankedLists

    def propose(self, queries: Floats, eligibility: Eligibility, budget: int) -> tuple[Ints, Longs]:
        points = apply_transform(self.transform, queries).clip(-1e30, 1e30).astype(np.float32)
        to_pivots: Doubles = all_distances(self.transform.metric, points, self.pivots)
        return self.lists.merge(to_pivots, eligibility, budget)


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
