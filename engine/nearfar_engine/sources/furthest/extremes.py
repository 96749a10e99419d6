"""Query-independent furthest neighbours: the extreme row in each of several directions.

Pagh, Silvestri, Sivertsen and Skala, "Approximate Furthest Neighbor with Application to
Annulus Query". Enough directions to cover the sphere give any factor c, for every query.
"""

from dataclasses import dataclass

import numpy as np

from nearfar_engine.arrays import Floats
from nearfar_engine.sources.furthest.fixed_order import FixedOrder
from nearfar_engine.sources.furthest.lines import gaussian_lines, measure_rows, project
from nearfar_engine.sources.furthest.proposing import ProposingMethod
from nearfar_engine.sources.ivf.index import IvfIndex
from nearfar_engine.task import Task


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
