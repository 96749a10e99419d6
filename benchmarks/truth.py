"""Brute force in float64, and the measures of quality that rest on it."""

import numpy as np
from numpy.typing import NDArray

from benchmarks.datasets import Matrix

Distances = NDArray[np.float64]


def euclidean(queries: Matrix, rows: Matrix) -> Distances:
    """[query, row]"""
    left, right = queries.astype(np.float64), rows.astype(np.float64)
    squares = (left**2).sum(axis=1)[:, None] - 2 * left @ right.T + (right**2).sum(axis=1)
    return np.sqrt(squares.clip(0))


def recall(keys: Distances, found: NDArray[np.int64]) -> float:
    """The share of found rows that are among those with the least keys, allowing for ties."""
    k = found.shape[1]
    worst = np.partition(keys, k - 1, axis=1)[:, k - 1 : k]
    good = np.take_along_axis(keys, found, axis=1) <= worst + 1e-9 * np.abs(worst)
    return float(np.mean(good & (found >= 0)))


def mean_ratio(distances: Distances, firsts: NDArray[np.integer]) -> float:
    """The true furthest distance over that of the row found, on average."""
    return float(np.mean(distances.max(axis=1) / distances[np.arange(len(firsts)), firsts]))
