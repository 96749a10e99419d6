import math
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nearfar_engine import (
    Ball,
    CancelledError,
    Extremes,
    MemoryBudgetError,
    Ordering,
    Pivots,
    Projections,
    Query,
    Segment,
    Task,
    search,
)
from nearfar_engine.sources.ivf.transform import apply_transform
from tests import brute

SMALL = [
    Projections(projections=3, candidates=8),
    *(Ordering(key, candidates=8) for key in ("votes", "projection", "depth")),
    Extremes(6),
    Ball(0.1),
    Pivots(3, 8),
]


def ratios(segment, queries, query):
    furthest = [brute.distances(segment.metric, q, segment.vectors).max() for q in queries]
    return furthest / search([segment], queries, query).distances[:, 0]


@settings(max_examples=300)
@given(brute.instances(), st.sampled_from(SMALL), st.sampled_from([1, 10]))
def test_answers_are_full_and_the_ratio_bound_holds(instance, method, k):
    metric, rows, queries, segments, masks, allowed = instance
    method = method if metric in method.metrics else Ordering(candidates=8)
    segments = [segment.build(method) for segment in segments]
    hits = search(segments, queries, Query("furthest", k, method.name), allowed=masks)
    for position, query in enumerate(queries):
        found, reported = hits.of(position)
        truth, slack = brute.distances(metric, query, rows), brute.rounding(metric, query, rows)
        assert len(set(found)) == min(k, allowed.sum())
        assert allowed[found].all()
        assert (np.diff(reported) <= 0).all()
        assert (np.abs(reported - truth[found]) <= slack[found]).all()
        if not math.isnan(bound := hits.ratio_bounds[position]):
            assert bound * reported[0] >= truth[allowed].max() - slack.max()
        elif len(found) and metric != "dot":
            assert reported[0] == 0


def test_projections_reads_rows_in_the_order_of_the_paper():
    rows = np.random.default_rng(0).standard_normal((2000, 9)).astype(np.float32)
    built = Segment.of(rows).build(Projections(projections=7, candidates=25))
    lists = built.methods["projections"]
    values = apply_transform(lists.transform, rows) @ lists.lines.T
    for query in rows[:20]:
        shifts = (apply_transform(lists.transform, query[None]) @ lists.lines.T)[0]
        tops = [(line, row) for line in range(7) for row in np.argsort(-values[:, line])[:25]]
        tops.sort(key=lambda entry: shifts[entry[0]] - values[entry[1], entry[0]])
        expected = list(dict.fromkeys(row for _, row in tops))[:25]
        hits = search([built], query[None], Query("furthest", 25, "projections"))
        assert sorted(hits.rows[0]) == sorted(expected)


@pytest.mark.parametrize("c", [1.75, 2.0])
def test_projections_finds_a_planted_point_as_often_as_the_theorem_says(c):
    """Every row but one is just too near to count, which is the hardest case."""
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((40_000, 16))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    rows[1234] *= c * 1.001
    segment, query = Segment.of(rows).build(), Query("furthest", 1, "projections")
    answers = [
        search([segment.build(Projections(c), seed=seed)], np.zeros((1, 16)), query)
        for seed in range(100)
    ]
    assert not any(hits.exact[0] for hits in answers)
    assert np.mean([hits.rows[0, 0] == 1234 for hits in answers]) >= 0.72


@pytest.mark.parametrize("shape", ["normal", "clustered", "outliers", "grid"])
def test_ball_is_within_root_two_for_every_query(shape):
    rng = np.random.default_rng(1)
    rows = brute.points(rng, shape, 1500, 12)
    queries = np.vstack([rows[:100], 3 * rng.standard_normal((100, 12)), rows.mean(axis=0)])
    segment = Segment.of(rows).build(Ball(0.01))
    assert ratios(segment, queries, Query("furthest", 1, "ball")).max() <= math.sqrt(2) * 1.01
    assert len(segment.methods["ball"].rows) < 200


@pytest.mark.parametrize(
    ("method", "metric"),
    [
        (Projections(projections=30, candidates=30), "euclidean"),
        (Ordering("votes", candidates=30), "euclidean"),
        (Ordering("projection", candidates=30), "euclidean"),
        (Ordering("depth", candidates=30), "euclidean"),
        (Extremes(40), "euclidean"),
        (Pivots(30, 30), "manhattan"),
    ],
)
def test_thirty_candidates_come_close(method, metric):
    """Thirty rows picked blindly give a mean ratio of about 1.3 here."""
    queries, rows = np.split(np.random.default_rng(2).standard_normal((10_100, 10)), [100])
    segment = Segment.of(rows, metric).build(method)
    assert ratios(segment, queries, Query("furthest", 1, method.name)).mean() < 1.1


def test_a_structure_past_the_budget_is_refused():
    segment = Segment.of(np.random.default_rng(0).standard_normal((3000, 4)))
    with pytest.raises(MemoryBudgetError, match="raise `c`"):
        segment.build(Projections(c=1.01), task=Task(memory_budget=10**6))


def test_a_build_reports_all_of_its_progress_and_can_be_cancelled():
    segment, shares = Segment.of(np.random.default_rng(0).standard_normal((5000, 70))), []
    segment.build(*SMALL, task=Task(advance=shares.append))
    assert 0.95 <= sum(shares) <= 1 + 1e-9
    stop = threading.Event()
    with pytest.raises(CancelledError):
        segment.build(task=Task(advance=lambda _share: stop.set(), cancelled=stop))


def test_an_empty_batch_gets_no_answers():
    segment = Segment.of(np.eye(30)).build(Projections())
    hits = search([segment], np.zeros((0, 30)), Query("furthest", 1, "projections", candidates=3))
    assert hits.rows.shape == (0, 1)
