"""The PCA rotation, for data whose variance lies mostly in some directions.

A rotated point splits into its *leading* dimensions, which the cells and the codes describe, and
its *trailing* ones. By Cauchy-Schwarz the trailing parts of q and x add at most the product of
their lengths to ⟨q, x⟩, so a scan reads only that length.

Where a few directions carry the distances, as in images, only the leading directions are stored.
Where the variance falls off slowly, as in text embeddings, about three quarters lead, and the
rotation is *complete*: the trailing coordinates are kept too, for the rows that their length
cannot rule out.
"""

import math
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Longs, aligned_zeros, round_up
from nearfar_engine.kernels.lanes import LANES
from nearfar_engine.scoring.costs import rerank_cost, scan_cost
from nearfar_engine.scoring.metrics import DOT, MANHATTAN
from nearfar_engine.sources.ivf.transform import Transform, apply_transform, squares
from nearfar_engine.task import Task

STRIDE = 2 * LANES
"""Float rows that a query is multiplied with are padded to a multiple of this."""

_FEW_DIRECTIONS = (32, 64, 128)
_COMPLETE_DIMS = range(192, 1025)
"""Below, little can be saved. Above, rotating every row takes longer than the rest of a build."""
_ROWS_PER_DIM = 16
"""For fitting a complete rotation. As many again are held out to evaluate it."""
_TRAILING_COST = 8000
"""Of noting a row and reading its trailing coordinates, in the units of `scan_cost`."""
_QUANTISATION_ERROR = 0.04
"""About the bound on what the codes lose of a product, relative to the two lengths."""
_TRIAL_QUERIES, _LEAST_SAMPLE = 64, 1024


class Pca(NamedTuple):
    directions: Floats
    """One a row, the leading ones first. With no rows, all coordinates lead as they are."""
    leading: int
    rounding: float
    """A bound on all float32 rounding in a surrogate, relative to (|query| + |point|)²."""

    @classmethod
    def of(cls, directions: Doubles, leading: int, rng: np.random.Generator) -> "Pca":
        """The leading directions are mixed at random, since a row's codes all have one step."""
        mixed = np.linalg.qr(rng.standard_normal((leading, leading)))[0] @ directions[:leading]
        matrix = padded(np.vstack([mixed, directions[leading:]]))
        return cls(matrix, leading, _rounding_error(*matrix.shape))

    @classmethod
    def identity(cls, dim: int) -> "Pca":
        return cls(padded(np.zeros((0, dim))), dim, _rounding_error(0, round_up(dim, STRIDE)))

    @property
    def coordinates(self) -> int:
        """How many coordinates a rotated point has."""
        return len(self.directions) or self.leading

    def rotate(self, points: Doubles, coordinates: int) -> tuple[Doubles, Doubles]:
        """The first coordinates of points, and the lengths of their trailing parts, rounded up."""
        if len(self.directions) == 0:
            return points, np.zeros(len(points))
        rotated = points @ self.directions[:coordinates, : points.shape[1]].T.astype(np.float64)
        whole = squares(points) * (1 + self.rounding / 4)
        return rotated, np.sqrt(whole - squares(rotated[:, : self.leading]))


def padded(rows: Doubles | Floats) -> Floats:
    matrix = aligned_zeros((len(rows), round_up(rows.shape[1], STRIDE)), np.float32)
    matrix[:, : rows.shape[1]] = rows
    return matrix


def _rounding_error(directions: int, width: int) -> float:
    """A padded product sums `width / STRIDE` terms a lane, and fewer than 32 further roundings
    follow, each of 2^-24. The errors of h rotated coordinates add up to √h times one of them.
    The factor 4 leaves room for the directions, which are orthonormal only to float32 precision.
    """
    return 4 * 2.0**-24 * (width / STRIDE + 32) * math.sqrt(max(directions, 1))


def sample_size(count: int, dim: int) -> int:
    """The number of rows from which a segment's centre and a few directions are estimated.

    The work on a sample takes six times its size, so a small segment gives a quarter of its rows.
    """
    return min((1 << 21) // dim + 512, 8192, max(count // 4, _LEAST_SAMPLE))


def choose_pca(
    transform: Transform, vectors: Floats, training: Longs, rng: np.random.Generator, task: Task
) -> Pca:
    """The rotation that makes searches cheapest. `training` lists rows in random order."""
    (count, dim), metric = vectors.shape, transform.metric
    sample = apply_transform(transform, vectors[training[: sample_size(count, dim)]])
    widths = [width for width in _FEW_DIRECTIONS if 2 * width <= dim and 4 * width <= len(sample)]
    if metric == MANHATTAN or not widths:
        task.advance(1)
        return Pca.identity(dim)
    directions = _principal_directions(sample[_TRIAL_QUERIES:], widths[-1], task)
    trial = _Trial(metric, sample, directions, count)
    least, leading = min((scan_cost(w) + trial.undecided(w) * rerank_cost(dim), w) for w in widths)
    # Real queries may lie further off these directions than rows do, so a small gain is not enough.
    if 2 * least < scan_cost(dim):
        return Pca.of(directions[:leading], leading, rng)

    if dim not in _COMPLETE_DIMS or len(training) < 4 * _ROWS_PER_DIM * dim:
        return Pca.identity(dim)
    sample = apply_transform(transform, vectors[training[: 2 * _ROWS_PER_DIM * dim]])
    fitted, held_out = np.split(sample, 2)
    directions = np.linalg.eigh(fitted.T @ fitted)[1].T[::-1]
    trial = _Trial(metric, held_out, directions, count)
    least, leading = min(
        (width + trial.undecided(width, _QUANTISATION_ERROR) * _TRAILING_COST, width)
        for width in range(dim // 2 // STRIDE * STRIDE, dim, STRIDE)
    )
    is_cheaper = least + 4 * dim**2 / count <= 0.9 * dim  # The second term rotates the query.
    return Pca.of(directions, leading, rng) if is_cheaper else Pca.identity(dim)


class _Trial:
    """Searches for 10 among `count` points, played out on a sample whose first rows are queries."""

    def __init__(self, metric: int, sample: Doubles, directions: Doubles, count: int) -> None:
        queries, points = np.split(sample, [_TRIAL_QUERIES])
        self._rotated, self._squares = sample @ directions.T, squares(sample)
        self._bias = 0.0 if metric == DOT else squares(points)
        ranked = np.sort(self._bias - 2 * queries @ points.T, axis=1)
        rank = min(10 * len(points) // count, len(points) - 1)
        self._near, self._far = ranked[:, [rank]], ranked[:, [-1 - rank]]

    def undecided(self, leading: int, quantisation_error: float = 0.0) -> float:
        """The share of rows that so many leading dimensions cannot rule out."""
        known, first = self._rotated[:, :leading], _TRIAL_QUERIES
        unknown = np.sqrt((self._squares * (1 + quantisation_error) - squares(known)).clip(0))
        estimates = self._bias - 2 * known[:first] @ known[first:].T
        errors = 2 * np.outer(unknown[:first], unknown[first:])
        near, far = estimates - errors <= self._near, estimates + errors >= self._far
        return float(near.mean() + far.mean()) / 2


def _principal_directions(sample: Doubles, count: int, task: Task) -> Doubles:
    """Subspace iteration, which never forms the covariance matrix and so suits any dimension."""
    points = (sample / (np.abs(sample).max() or 1.0)).astype(np.float32)

    def covariance_times(rows: Doubles) -> Doubles:
        factor = rows.astype(np.float32).T
        parts = task.part(1 / 3).map_rows(
            lambda some: (points[some] @ factor).T @ points[some], *points.shape
        )
        product: Doubles = np.sum(parts, axis=0, dtype=np.float64)
        return product

    directions = points[:count].astype(np.float64)
    for _ in range(2):
        directions = np.linalg.qr(covariance_times(directions).T)[0].T
    _, rotation = np.linalg.eigh(covariance_times(directions) @ directions.T)
    by_variance: Doubles = rotation.T[::-1] @ directions
    return by_variance
