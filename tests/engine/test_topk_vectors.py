from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nearfar_engine import InvalidInputError, Join, Pool, Segment, Task, join_vectors
from nearfar_engine.joins.vectors import join as dense
from nearfar_engine.joins.vectors import triangle
from nearfar_engine.scoring.metrics import METRICS, all_distances
from tests import brute
from tests.brute_joins import nearest, points
from tests.engine.executors import Blocks


@settings(max_examples=120)
@given(
    st.integers(0, 2**32),
    st.sampled_from(brute.METRICS),
    st.sampled_from(brute.SHAPES),
    st.sampled_from([1, 5, 300]),
    st.sampled_from([(1, None), (150, None), (700, None), (150, 0), (150, 150), (900, 600)]),
)
def test_top_k_equals_brute_force(seed, metric, shape, k, split):
    rng, (count, cut) = np.random.default_rng(seed), split
    rows = points(rng, shape, count, rng.choice([1, 3, 20]), metric)
    left, right = rows[:cut], None if cut is None else rows[cut:]
    flags = [None, None]
    if rng.random() < 0.4:
        flags = [rng.random(len(side)) < 0.8 for side in (left, left if cut is None else right)]
    task = Task(executor=Blocks() if count < 200 and rng.random() < 0.5 else None)
    allowed = {"left_allowed": flags[0], "right_allowed": flags[1]}
    joined = join_vectors(left, right, Join(k=k, metric=metric), task, **allowed)
    assert all(map(np.array_equal, joined.pairs, nearest(metric, left, right, k, flags)))
    assert (joined.pairs._fields[-1], joined.method) == ("distances", "allpairs")


def test_zero_queries_under_dot_look_at_the_first_rows_alone():
    items = np.random.default_rng(0).standard_normal((5000, 8))
    joined = join_vectors(np.zeros((600, 8)), items, Join(k=2, metric="dot"))
    assert (joined.pairs.right.tolist(), joined.candidates) == ([0, 1] * 600, 3 * 600)


@pytest.fixture
def by_triangle(monkeypatch):
    """Cosine self-joins take the triangle, in small steps. Gives the calls of its `join`."""
    monkeypatch.setattr(dense, "_TRIANGLE_FROM", 200)
    monkeypatch.setattr(dense, "_PREPARATION_COST", 0)
    monkeypatch.setattr("nearfar_engine.joins.vectors.radii._GROUP", 2)
    estimate, join = triangle.Triangle.estimate_time, triangle.Triangle.join
    monkeypatch.setattr(triangle.Triangle, "estimate_time", lambda self: -estimate(self))
    with patch.object(triangle.Triangle, "join", autospec=True, side_effect=join) as calls:
        yield calls


@pytest.mark.parametrize("shape", brute.SHAPES)
@pytest.mark.parametrize(
    ("dim", "k", "least", "most"), [(1, 3, None, 1), (7, 1, None, 0.9), (40, 20, 0.25, 1)]
)
def test_the_triangle_equals_brute_force(by_triangle, shape, dim, k, least, most):
    rows, shares = points(np.random.default_rng(dim), shape, 1001, dim), []
    with Pool(2) as pool:
        task = Task(pool, advance=shares.append)
        joined = join_vectors(rows, None, Join(least, "cosine", most, k=k), task)
    band = 1 - most, 2 if least is None else 1 - least
    left, right, distances = nearest("cosine", rows, None, k, band=band)
    assert all(map(np.array_equal, joined.pairs[:2], (left, right)))
    assert joined.pairs.similarities == pytest.approx(1 - distances)
    assert (by_triangle.call_count, sum(shares)) == (1, pytest.approx(1))


@pytest.mark.parametrize("dim", [2, 64, 1000])
def test_the_triangle_loses_no_pair_at_its_radius(dim):
    """All coordinates round the same way, which is the worst case for the codes' error."""
    rng = np.random.default_rng(dim)
    for _ in range(20):
        levels = np.floor(triangle._SCALE / dim**0.5 * rng.uniform(0.9, 1, (2, dim))) + 0.49
        levels[:, 0] = np.sqrt(triangle._SCALE**2 - (levels[:, 1:] ** 2).sum(axis=1))
        units, found = (levels / triangle._SCALE).astype(np.float32), []
        radii = all_distances(METRICS.index("cosine"), units, units)[[0, 1], [1, 0]]
        triangle.Triangle.of(units, units, radii, 0).join(found.append, Task())
        assert sorted(found[0].left) == [0, 1]


def test_a_threshold_join_by_the_triangle_equals_one_by_search(by_triangle, monkeypatch):
    rows, join = points(np.random.default_rng(0), "clustered", 1500, 9), Join(0.9, "cosine", 0.999)
    first = join_vectors(rows, None, join)
    monkeypatch.setattr(dense, "_TRIANGLE_FROM", 10**9)
    second = join_vectors(rows, None, join)
    assert sorted(zip(*first.pairs, strict=True)) == sorted(zip(*second.pairs, strict=True))
    assert (by_triangle.call_count, first.pair_count > 50_000) == (1, True)


@pytest.mark.parametrize("metric", ["euclidean", "dot"])
def test_recall_is_met_for_queries_unlike_the_data(always_scanning, monkeypatch, metric):
    build = Segment.build
    monkeypatch.setattr(Segment, "build", lambda *own, **how: brute.looking_up(build(*own, **how)))
    rng = np.random.default_rng(0)
    items = rng.standard_normal((9000, 128), np.float32)
    users = np.abs(rng.standard_normal((600, 128), np.float32))
    truth = set(zip(*join_vectors(users, items, Join(k=5, metric=metric)).pairs, strict=True))
    for seed in range(5):
        joined = join_vectors(users, items, Join(k=5, metric=metric, recall=0.8, seed=seed))
        assert (joined.method, joined.estimated_recall, joined.pair_count) == ("rabitq", 0.8, 3000)
        assert len(truth & set(zip(*joined.pairs, strict=True))) >= 0.8 * len(truth)
    exactly = Join(k=5, metric=metric, recall=0.8, method="allpairs")
    assert set(zip(*join_vectors(users, items, exactly).pairs, strict=True)) == truth


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"k": 1}, "joined by `cosine`"),
        ({"threshold": 0.5, "metric": "cosine"}, "give `k` too"),
        ({"k": 1, "threshold": 0.5, "metric": "dot"}, "threshold: `dot` gives distances"),
        ({"k": 1, "max_similarity": 0.5, "metric": "dot"}, "max_similarity: `dot`"),
        ({"k": 1, "metric": "hamming"}, "metric: expected one of"),
    ],
)
def test_bad_requests(options, cause):
    with pytest.raises(InvalidInputError, match=cause):
        join_vectors(np.eye(2), None, Join(**options))
