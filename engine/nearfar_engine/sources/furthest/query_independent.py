"""Query-independent furthest neighbours: one list of rows, outliers first, serves every query.

`extremes`, and the keys `projection` and `depth` of `ordering`, are from Pagh, Silvestri, Sivertsen
and Skala, "Approximate Furthest Neighbor with Application to Annulus Query". Extremes in enough
directions to cover the sphere give any factor c, for every query. The key `votes` is ours.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Longs
from nearfar_engine.errors import InvalidInputError
from nearfar_engine.kernels.lanes import LANES
from nearfar_engine.scoring.metrics import METRICS, all_distances
from nearfar_engine.scoring.query import FURTHEST
from nearfar_engine.sources.furthest.proposing import FixedOrder, ProposingMethod
from nearfar_engine.sources.furthest.ranked_lists import gaussian_lines, measure_rows, project
from nearfar_engine.sources.ivf.index import IvfIndex
from nearfar_engine.task import Task

_VOTERS = 2048
_BALLOT = 32
_LEADERS, _COMPLEMENTARY = 128, 32


@dataclass(frozen=True)
class Ordering(ProposingMethod):
    """Approximate furthest neighbours from the start of one order that all queries share."""

    name = "ordering"
    metrics = METRICS
    structure = FixedOrder

    key: Literal["votes", "projection", "depth"] = "votes"
    """How the items are ordered. `votes` puts first those that are most often among the furthest
    from a sample of items. `projection` sorts by the largest value on random lines, and `depth` by
    the smallest rank from either end of those lines."""
    projections: int | None = None
    """The number of random lines, 32 by default. Only for the keys `projection` and `depth`."""
    candidates: int = 100
    """How many items of the order a query examines in each segment, unless it sets its own
    number."""

    def __post_init__(self) -> None:
        self.check_sizes("projections", "candidates")
        if self.key not in ("votes", "projection", "depth"):
            raise InvalidInputError("`key` must be votes, projection or depth")
        if self.key == "votes" and self.projections:
            raise InvalidInputError("`projections` applies only if `key` is projection or depth")

    def build(
        self, index: IvfIndex, vectors: Floats, rng: np.random.Generator, task: Task
    ) -> FixedOrder:
        transform = index.partition.transform
        if self.key == "votes":
            order = _by_votes(index, vectors, rng, task)
        else:
            lines = gaussian_lines(self.projections or 32, vectors.shape[1], rng, task)
            groups = measure_rows(project, lines, transform, vectors, task)
            sort = _by_projection if self.key == "projection" else _by_depth
            order = sort((line for _, values in groups for line in values), len(vectors))
        return FixedOrder(transform, self.candidates, order.astype(np.int32))


def _by_projection(lines: Iterable[Floats], count: int) -> Longs:
    largest = np.full(count, -np.inf, np.float32)
    for values in lines:
        np.maximum(largest, values, out=largest)
    return np.argsort(-largest, kind="stable")


def _by_depth(lines: Iterable[Floats], count: int) -> Longs:
    """Least depth first, and at equal depth the row that reached it most often."""
    from_an_end = np.minimum(np.arange(count), np.arange(count)[::-1])
    least = np.full(count, count)
    times = np.zeros(count, np.int64)
    depths = np.empty(count, np.int64)
    for values in lines:
        depths[np.argsort(values)] = from_an_end
        times = np.where(depths < least, 1, times + (depths == least))
        np.minimum(least, depths, out=least)
    return np.lexsort((-times, least))


def _by_votes(index: IvfIndex, vectors: Floats, rng: np.random.Generator, task: Task) -> Longs:
    """A voter's i-th furthest row gets 1/i of a vote. Rows with none follow, by their radius."""
    count, partition = len(vectors), index.partition
    voters = rng.choice(count, min(_VOTERS, count), replace=False)
    ranks = min(_BALLOT, count - 1)
    ballots = index.exact_hits(vectors, voters, max(ranks, 1), FURTHEST, task).rows[:, :ranks]
    votes = np.bincount(ballots.ravel(), np.tile(1 / np.arange(1, ranks + 1), len(voters)), count)
    radii, used = np.empty(count, np.float32), partition.rows >= 0
    radii[partition.rows[used]] = np.repeat(partition.block_radii[:, 1], LANES)[used]
    order = np.lexsort((-radii, -votes))
    leaders = order[:_LEADERS]
    distances = all_distances(partition.transform.metric, vectors[voters], vectors[leaders])
    order[:_LEADERS] = leaders[_complementary_first(distances)]
    return order


def _complementary_first(distances: Doubles) -> list[int]:
    """Rows with many votes often serve the same voters, so each of the first few is the one that
    adds most to the voters' furthest distance so far. `distances` is [voter, row]."""
    waiting = list(range(distances.shape[1]))
    chosen = []
    best = distances.min(axis=1, keepdims=True)
    for _ in range(min(_COMPLEMENTARY, len(waiting))):
        chosen.append(waiting.pop(np.maximum(distances[:, waiting], best).sum(axis=0).argmax()))
        best = np.maximum(best, distances[:, chosen[-1:]])
    return chosen + waiting


@dataclass(frozen=True)
class Extremes(ProposingMethod):
    """Approximate furthest neighbours from the most extreme item in each random direction."""

    name = "extremes"
    metrics = ("euclidean", "cosine")
    structure = FixedOrder

    projections: int = 256
    """The number of random directions."""

    def __post_init__(self) -> None:
        self.check_sizes("projections")

    def build(
        self, index: IvfIndex, vectors: Floats, rng: np.random.Generator, task: Task
    ) -> FixedOrder:
        transform = index.partition.transform
        # A Gaussian line has a uniform direction, and its length does not change the winner.
        lines = gaussian_lines(self.projections, vectors.shape[1], rng, task)
        groups = measure_rows(project, lines, transform, vectors, task)
        winners = np.concatenate([values.argmax(axis=1) for _, values in groups])
        rows, wins = np.unique(winners, return_counts=True)
        return FixedOrder(
            transform, len(rows), rows[np.argsort(-wins, kind="stable")].astype(np.int32)
        )
