"""Leading principal directions, for data whose distances mostly lie in a few of them.

A point splits into its *head*, the coordinates along the basis, and its *tail*, of which only
the length is kept. By Cauchy-Schwarz two tails add at most the product of their lengths to an
inner product.
"""

import math

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, aligned_zeros, round_up
from nearfar_engine.kernels.lanes import LANES
from nearfar_engine.task import Task
from nearfar_engine.vectors.core.costs import rerank_cost, scan_cost
from nearfar_engine.vectors.core.metrics import DOT
from nearfar_engine.vectors.ivf.transform import squares

STRIDE = 2 * LANES
"""Float rows that a query is multiplied with are padded to a multiple of this."""

_WIDTHS = (32, 64, 128)
_TRIAL_QUERIES = 64


def padded(rows: Doubles | Floats) -> Floats:
    matrix = aligned_zeros((len(rows), round_up(rows.shape[1], STRIDE)), np.float32)
    matrix[:, : rows.shape[1]] = rows
    return matrix


def rounding_error(basis: Floats) -> float:
    """A bound on all float32 rounding in a score, relative to (|query| + |point|)^2.

    A padded product sums `width / STRIDE` terms a lane, and fewer than 32 further roundings
    follow, each of 2^-24. The errors of h head coordinates add up to sqrt(h) times one of them.
    The factor 4 leaves room for the basis, which is orthonormal only to float32 precision.
    """
    head, width = len(basis), int(basis.shape[1])
    return 4 * 2.0**-24 * (width / STRIDE + 32) * math.sqrt(max(head, 1))


def split(basis: Floats, points: Doubles) -> tuple[Doubles, Doubles]:
    """The heads of points and the lengths of their tails, which are rounded up."""
    if len(basis) == 0:
        return points, np.zeros(len(points))
    heads = points @ basis[:, : points.shape[1]].T.astype(np.float64)
    return heads, np.sqrt(squares(points) * (1 + rounding_error(basis) / 4) - squares(heads))


class Trial:
    """Searches for 10 among `count` points, played out on a sample whose first rows ask."""

    def __init__(self, metric: int, sample: Doubles, count: int) -> None:
        queries, points = np.split(sample, [_TRIAL_QUERIES])
        self.sample, self.sizes = sample, np.sqrt(squares(sample))
        self._bias = 0.0 if metric == DOT else squares(points)
        ranked = np.sort(self._bias - 2 * queries @ points.T, axis=1)
        rank = min(10 * len(points) // count, len(points) - 1)
        self._near, self._far = ranked[:, [rank]], ranked[:, [-1 - rank]]

    def undecided(self, heads: Doubles, tails: Doubles) -> float:
        """The share of rows that the sample's heads, and the lengths of its tails, leave open."""
        first = _TRIAL_QUERIES
        estimates = self._bias - 2 * heads[:first] @ heads[first:].T
        errors = 2 * np.outer(tails[:first], tails[first:])
        near, far = estimates - errors <= self._near, estimates + errors >= self._far
        return float(near.mean() + far.mean()) / 2


def choose_basis(metric: int, sample: Doubles, count: int, task: Task) -> Floats:
    """The basis that makes searches among `count` such points cheapest; it may have no rows."""
    dim = sample.shape[1]
    widths = [width for width in _WIDTHS if 2 * width <= dim and 4 * width <= len(sample)]
    if not widths:
        return padded(np.zeros((0, dim)))
    points, trial = sample[_TRIAL_QUERIES:], Trial(metric, sample, count)
    directions = principal_directions(points.astype(np.float32), widths[-1], task)

    def cost(width: int) -> float:
        undecided = trial.undecided(*split(padded(directions[:width]), sample))
        return scan_cost(width) + undecided * rerank_cost(dim)

    costs = {0: scan_cost(dim)} | dict(zip(widths, task.part(0).map(cost, widths), strict=True))
    return padded(directions[: min(costs, key=costs.__getitem__)])


def principal_directions(points: Floats, width: int, task: Task) -> Doubles:
    """Subspace iteration, which never forms the covariance matrix and so suits any dimension."""

    def covariance_times(rows: Doubles) -> Doubles:
        factor = rows.astype(np.float32).T
        parts = task.part(1 / 3).map_rows(
            lambda some: (points[some] @ factor).T @ points[some], *points.shape
        )
        product: Doubles = np.sum(parts, axis=0, dtype=np.float64)
        return product

    directions = points[:width].astype(np.float64)
    for _ in range(2):
        directions = np.linalg.qr(covariance_times(directions).T)[0].T
    _, rotation = np.linalg.eigh(covariance_times(directions) @ directions.T)
    by_variance: Doubles = rotation.T[::-1] @ directions
    return by_variance
