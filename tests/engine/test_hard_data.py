"""Building must not make a search do more work than brute force."""

from itertools import product

import numpy as np
import pytest

from nearfar_engine import Query, Segment, search
from nearfar_engine.searching import IvfIndex
from tests import brute

ROWS = 20_000


def unit_rows(rng):
    rows = rng.standard_normal((ROWS, 48))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def one_large_value(rng):
    rows = unit_rows(rng)
    rows[500, 3] = 1e6
    return rows


def many_long_rows(rng):
    return unit_rows(rng) * np.where(rng.random((ROWS, 1)) < 0.01, 50, 1)


def sparse(rng):
    return rng.exponential(size=(ROWS, 200)) * (rng.random((ROWS, 200)) < 0.04)


def searched(plain, built, queries, query, **options):
    """The hits of the built segments, which have to be those of brute force."""
    hits, truth = (search(segments, queries, query, **options) for segments in (built, plain))
    assert (hits.rows == truth.rows).all()
    assert (hits.distances == truth.distances).all()
    assert hits.exact.all()
    return hits


@pytest.mark.parametrize(
    ("data", "metric"),
    [
        *product((one_large_value, many_long_rows), ("euclidean", "dot", "manhattan")),
        (sparse, "manhattan"),
    ],
)
def test_the_bounds_still_prune(data, metric):
    queries, rows = np.split(data(np.random.default_rng(0)), [10])
    plain = [Segment.of(rows, metric)]
    built = [plain[0].build()]
    for order in ("nearest", "furthest"):
        assert searched(plain, built, queries, Query(order)).examined.mean() < ROWS / 40


@pytest.mark.parametrize("metric", brute.METRICS)
def test_where_they_cannot_prune_the_scan_is_not_tried(metric, monkeypatch):
    plain = [Segment.of(np.ones((5000, 32)), metric)]
    built = [plain[0].build()]
    monkeypatch.delattr(IvfIndex, "search")
    searched(plain, built, np.ones((1, 32)), Query())


@pytest.mark.parametrize("recall", [1, 0.9])
def test_a_query_that_ties_with_all_rows_is_left_to_brute_force(recall):
    rng = np.random.default_rng(1)
    plain = [Segment.of(unit_rows(rng), "dot") for _ in range(3)]
    queries, masks = unit_rows(rng)[:5], [rng.random(ROWS) < 0.9 for _ in plain]
    queries[[1, 3]] = 0
    built = [segment.build() for segment in plain]
    hits = searched(plain, built, queries, Query(recall=recall), allowed=masks, skip=np.arange(5))
    # The scan's true distances come on top of those of brute force.
    assert (hits.examined > sum(map(np.sum, masks))).tolist() == [False, True, False, True, False]
