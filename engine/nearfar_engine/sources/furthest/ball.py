"""A √2-approximate furthest neighbour from the support of the minimum enclosing ball.

Goel, Indyk and Varadarajan, "Reductions Among High Dimensional Proximity Problems"; the proof
is in appendix A.2 of Sivertsen, "Similarity Problems in High Dimensions".

The ball comes from a core-set iteration. It keeps weights on a few rows, whose weighted mean o
is the centre and whose weighted mean squared distance from o is s². For a query t away from o,
the weighted mean squared distance to those rows is s² + t², so one of them is at least that far.
Once every row lies within (1 + ε)s of o, none is beyond t + (1 + ε)s, and by Cauchy-Schwarz the
ratio is at most √(1 + (1 + ε)²), which is below √2 (1 + ε).
"""

from dataclasses import dataclass

import numpy as np

from nearfar_engine.arrays import Doubles, Floats
from nearfar_engine.errors import InvalidInputError
from nearfar_engine.sources.furthest.proposing import FixedOrder, ProposingMethod
from nearfar_engine.sources.ivf.index import IvfIndex
from nearfar_engine.sources.ivf.transform import Transform, apply_transform, squares
from nearfar_engine.task import Task

_ROWS_PER_PASS = 256


@dataclass(frozen=True)
class Ball(ProposingMethod):
    """Approximate furthest neighbours from the items that support a nearly minimal enclosing ball.

    If none of those items is deleted or left out, the first hit is within a factor √2 (1 +
    `epsilon`) of the furthest distance. For cosine, the factor is the square of that.
    """

    name = "ball"
    metrics = ("euclidean", "cosine")
    structure = FixedOrder

    epsilon: float = 0.01
    """The ball's radius is at most 1 + `epsilon` times the smallest possible. From 0.001 to 1."""

    def __post_init__(self) -> None:
        if not 0.001 <= self.epsilon <= 1:
            raise InvalidInputError("`epsilon` must be from 0.001 to 1")

    def build(
        self, index: IvfIndex, vectors: Floats, rng: np.random.Generator, task: Task
    ) -> FixedOrder:
        transform = index.partition.transform
        rows, weights = np.zeros(1, np.int64), np.ones(1)
        while True:
            points = apply_transform(transform, vectors[rows])
            centre, spread = _tighten(points, weights, self.epsilon / 2, task)
            rows, weights = rows[weights > 0], weights[weights > 0]
            from_centre = _squared_distances(transform, vectors, centre, task.part(0))
            if from_centre.max() <= (1 + self.epsilon) ** 2 * spread:
                break
            outside = np.setdiff1d(np.argsort(from_centre)[-_ROWS_PER_PASS:], rows)
            rows, weights = np.append(rows, outside), np.append(weights, np.zeros(len(outside)))
        task.advance(1)
        ball = transform._replace(
            centre=transform.centre + centre * transform.scale,
            # The second term covers the rounding of the centre as it leaves working coordinates.
            radius=float(
                np.sqrt(from_centre.max()) * transform.scale
                + 1e-15 * np.linalg.norm(transform.centre)
            ),
        )
        return FixedOrder(ball, len(rows), rows[np.argsort(-weights)].astype(np.int32))


def _squared_distances(
    transform: Transform, vectors: Floats, centre: Doubles, task: Task
) -> Doubles:
    parts = task.map_rows(
        lambda rows: squares(apply_transform(transform, vectors[rows]) - centre), *vectors.shape
    )
    return np.concatenate(parts)


def _tighten(
    points: Doubles, weights: Doubles, epsilon: float, task: Task
) -> tuple[Doubles, float]:
    """Shift weight to the furthest point (Frank-Wolfe) until the ball is tight on these points."""
    while True:
        task.check()
        centre = weights @ points
        from_centre = squares(points - centre)
        spread, furthest = float(weights @ from_centre), from_centre.argmax()
        if from_centre[furthest] <= (1 + epsilon) ** 2 * spread:
            return centre, spread
        step = (1 - spread / from_centre[furthest]) / 2
        weights *= 1 - step
        weights[furthest] += step
