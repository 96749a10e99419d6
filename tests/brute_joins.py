"""Inputs for top-k joins, and their answers by brute force."""

import numpy as np
import pytest

from nearfar_engine import Sets, Task, join_sets
from nearfar_engine.scoring.metrics import METRICS, all_distances
from tests import brute, brute_sets
from tests.engine.executors import Blocks


def assert_pairs(joined, truth):
    left, right, similarities = (column.tolist() for column in joined.pairs)
    assert list(zip(left, right, strict=True)) == [pair[:2] for pair in truth]
    assert similarities == pytest.approx([pair[2] for pair in truth], rel=1e-14)
    assert joined.pair_count == len(truth)


def groups_of(joined):
    items, starts = joined.groups
    return [group.tolist() for group in np.split(items, starts[1:])[:-1]]


class Case:
    """Two sides or one, with or without flags for the items that take part."""

    def __init__(self, seed, shape, split):
        rng, (count, self.cut) = np.random.default_rng(seed), split
        sets = brute_sets.baskets(rng, count, *shape)
        self.left, self.right = sets[: self.cut], None if self.cut is None else sets[self.cut :]
        self.sides = Sets.of(self.left), None if self.right is None else Sets.of(self.right)
        counts = len(self.left), len(self.left if self.right is None else self.right)
        flags = [rng.random(count) < 0.6 if rng.random() < 0.4 else None for count in counts]
        self.allowed = {"left_allowed": flags[0], "right_allowed": flags[1]}
        if self.right is None and flags[1] is None:
            flags[1] = flags[0]
        self.rows = [
            range(count) if own is None else np.flatnonzero(own).tolist()
            for count, own in zip(counts, flags, strict=True)
        ]
        self.task = Task(executor=Blocks() if rng.random() < 0.3 else None)

    def join(self, join):
        return join_sets(*self.sides, join, self.task, **self.allowed)

    def truth(self, measure, k, bounds):
        return brute_sets.top_pairs(self.left, self.right, measure, k, *bounds, *self.rows)

    def groups(self, pairs):
        return brute_sets.components((i, j + (self.cut or 0)) for i, j, _ in pairs)


def nearest(metric, left, right, k, flags=(None, None), band=(-np.inf, np.inf)):
    """The columns of the pairs. `test_exact.py` holds `all_distances` against NumPy."""
    distances = all_distances(METRICS.index(metric), left, left if right is None else right)
    is_pair = (band[0] <= distances) & (distances <= band[1])
    if right is None:
        np.fill_diagonal(is_pair, False)
    for own, shape in zip(flags, [(-1, 1), (1, -1)], strict=True):
        is_pair &= True if own is None else own.reshape(shape)
    best = np.argsort(np.where(is_pair, distances, np.inf), axis=1, kind="stable")[:, :k]
    rows, ranks = np.nonzero(np.take_along_axis(is_pair, best, 1))
    return rows, best[rows, ranks], distances[rows, best[rows, ranks]]


def points(rng, shape, count, dim, metric="cosine"):
    """With copies, and with zero vectors where the metric has them."""
    rows = brute.points(rng, shape, count, dim).astype(np.float32)
    rows[rng.integers(count, size=count // 10)] = rows[: count // 10]
    rows[rng.integers(count, size=2)] = 0
    if metric == "cosine":
        rows[~rows.any(axis=1)] = 1
    return rows
