"""Recommendations and top-k joins by the method `graph`, against their exact answers."""

from dataclasses import replace

import numpy as np
import pytest

from nearfar_engine import (
    Band,
    Cap,
    InvalidInputError,
    Join,
    Ranking,
    Request,
    Segment,
    Sets,
    Task,
    join_sets,
    join_vectors,
    recommend,
    recommend_batch,
)
from nearfar_engine.searching import with_masks
from tests import brute
from tests.engine.executors import Blocks
from tests.graphs import METRICS, built

BRANDS = np.arange(8100) % 7


def two_segments(metric):
    """The second is fresh, and has no graph."""
    segment, queries = built(metric)
    return [segment, Segment.of(queries[100:], metric)], queries[:100]


def exactly(request):
    return request._replace(ranking=replace(request.ranking, method="exact", candidates=None))


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize(
    ("examples", "ranking", "fields"),
    [
        (1, {}, {}),
        (3, {"offset": 5}, {"allowed": BRANDS > 1}),
        (3, {"combine": "any"}, {"allowed": BRANDS > 1}),
        (70, {"combine": "any", "k": 30}, {}),
        (1, {"diversity": 0.3, "pool": 60}, {}),
        (1, {"k": 7}, {"caps": [Cap.of(BRANDS, 1)]}),
    ],
)
def test_recommendations_are_nearly_the_exact_ones(metric, examples, ranking, fields):
    segments, queries = two_segments(metric)
    ranking, requests = Ranking(method="graph", **ranking), []
    for at in range(12):
        request = Request(queries[at : at + examples], ranking, **fields)
        seen = recommend(segments, exactly(request._replace(ranking=replace(ranking, k=60)))).rows
        requests.append(request._replace(exclude=seen))
    rows, shared = np.vstack([segment.vectors for segment in segments]), []
    for request, found in zip(requests, recommend_batch(segments, requests), strict=True):
        assert found.rows.tolist() == recommend(segments, request).rows.tolist()
        assert (len(set(found.rows)), found.exact) == (ranking.k, False)
        assert not np.isin(found.rows, request.exclude).any()
        assert fields.get("allowed", BRANDS >= 0)[found.rows].all()
        if ranking.combine == "any":
            least = np.min(
                [brute.distances(metric, one, rows[found.rows]) for one in request.like], 0
            )
            assert -found.scores == pytest.approx(least)
        shared.append(np.isin(found.rows, recommend(segments, exactly(request)).rows).mean())
    assert np.mean(shared) >= 0.9


@pytest.mark.parametrize("rank", [60, 3000])
def test_rules_that_refuse_the_first_candidates_widen_the_search(rank):
    segments, queries = two_segments("euclidean")
    within = np.sort(brute.distances("euclidean", queries[0], segments[0].vectors))[rank]
    request = Request(queries[:1], Ranking(method="graph"), avoid=queries[:1], within=within)
    found = recommend(segments, request)
    assert (len(found.rows), found.distances.min() > within) == (10, True)
    assert found.rows.tolist() == recommend(segments, exactly(request)).rows.tolist()


def test_spacing_holds_when_the_search_is_widened():
    segments, queries = two_segments("cosine")
    requests = [Request(one, Ranking(method="graph", spacing=0.6)) for one in queries[:20, None]]
    for request, found in zip(requests, recommend_batch(segments, requests), strict=True):
        assert found.rows.tolist() == recommend(segments, exactly(request)).rows.tolist()


@pytest.mark.parametrize(
    ("ranking", "fields"),
    [
        ({}, {}),
        ({"combine": "any"}, {}),
        ({"diversity": 0.5, "pool": 20}, {}),
        ({"spacing": 0.2}, {"caps": [Cap.of(BRANDS, 9)]}),
    ],
)
def test_pages_never_repeat_an_item(ranking, fields):
    """The narrow beam misses hits, which a wider search for a later page would find."""
    (segments, queries), missed = two_segments("cosine"), 0
    for at in range(0, 40, 2):
        pages = [
            Request(
                queries[at : at + 2],
                Ranking(offset=n, method="graph", candidates=10, **ranking),
                **fields,
            )
            for n in range(0, 50, 10)
        ]
        found = [recommend(segments, page).rows.tolist() for page in pages]
        assert len({row for page in found for row in page}) == 50
        assert [one.rows.tolist() for one in recommend_batch(segments, pages)] == found
        missed += found != [recommend(segments, exactly(page)).rows.tolist() for page in pages]
    assert missed


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("tail", ["even", "heavy"])
def test_boosts_from_negligible_to_dominant_keep_the_recall(metric, tail):
    """The unit of the boosts is the gap between the 10th and the 100th hit."""
    (segments, queries), rng = two_segments(metric), np.random.default_rng(1)
    values = rng.random(8100) if tail == "even" else rng.pareto(3, 8100) / 5
    near = recommend(segments, Request(queries[:1], Ranking(k=100))).distances
    for size in (1e-9, 0.3, -1, 5, 1e6):
        boosts, ranking = size * (near[99] - near[9]) * values, Ranking(method="graph")
        requests = [Request(one, ranking, boosts=boosts) for one in queries[:40, None]]
        found, true = (
            recommend_batch(segments, some) for some in (requests, map(exactly, requests))
        )
        pairs = list(zip(found, true, strict=True))
        assert np.mean([np.isin(one.rows, other.rows).mean() for one, other in pairs]) >= 0.97
        assert all((one.scores == boosts[one.rows] - one.distances).all() for one in found)
        if abs(size) < 1:
            assert sum(not one.exact for one in found) >= 30, "the graph was hardly used"


@pytest.mark.parametrize(("combine", "boosts"), [("mean", BRANDS / 3), ("any", None)])
def test_what_a_graph_cannot_rank_is_answered_exactly(combine, boosts):
    segments, queries = two_segments("euclidean")
    ranking = Ranking(method="graph", combine=combine, band=Band(4, 9))
    request = Request(queries[:2], ranking, boosts=boosts)
    found, true = recommend(segments, request), recommend(segments, exactly(request))
    assert (found.rows.tolist(), found.exact) == (true.rows.tolist(), True)


def pairs_of(joined):
    return dict(zip(zip(*joined.pairs[:2], strict=True), joined.pairs[2], strict=True))


def check_join(left, right, join, **options):
    joined = join_vectors(left, right, join, **options)
    options.pop("stored", None)
    exact = replace(join, method="auto", candidates=None)
    found, true = pairs_of(joined), pairs_of(join_vectors(left, right, exact, **options))
    shared = found.keys() & true.keys()
    assert [found[pair] for pair in shared] == pytest.approx([true[pair] for pair in shared])
    assert joined.method == "graph"
    assert joined.estimated_recall == pytest.approx(len(shared) / len(true), abs=0.03)
    assert len(found) == len(true) or (join.threshold and len(found) < len(true))
    return len(shared) / len(true)


@pytest.mark.parametrize("metric", METRICS)
def test_a_join_builds_a_graph_of_its_own(metric):
    rows = built(metric)[0].vectors[:2000]
    assert check_join(rows, None, Join(k=5, metric=metric, method="graph")) >= 0.95


def test_a_join_reports_a_low_recall():
    segment, queries = built("euclidean")
    join = Join(k=3, metric="euclidean", method="graph", candidates=3)
    assert check_join(queries, segment.vectors, join, stored=with_masks([segment], None)) < 0.9


@pytest.mark.parametrize("room", [20_000, 10**9])
def test_a_join_searches_stored_segments(room, monkeypatch):
    segments, _ = two_segments("cosine")
    monkeypatch.delattr("nearfar_engine.joins.join.METHODS")
    monkeypatch.setattr(Blocks, "room", room)
    alive = np.arange(8100) % 4 > 0
    rows = np.vstack([segment.vectors for segment in segments])[alive]
    stored, brands = with_masks(segments, np.split(alive, [8000])), BRANDS[alive]
    join = Join(0.75, "cosine", max_similarity=0.9, k=5, method="graph")
    sides = {"left_allowed": np.arange(len(rows)) % 20 == 0, "right_allowed": brands > 0}
    joined = join_vectors(rows, None, join, Task(executor=Blocks()), stored=stored, **sides)
    left, right, cosines = joined.pairs
    assert (left != right).all()
    assert (brands[right] > 0).all()
    assert 0.75 <= cosines.min() < cosines.max() <= 0.9
    assert check_join(rows, None, join, stored=stored, **sides) >= 0.95


def test_a_small_or_empty_join_is_exact():
    rows, join = built("cosine")[0].vectors[:50], Join(measure="cosine", k=2, method="graph")
    joined = join_vectors(rows, None, join)
    assert (joined.pair_count, joined.method, joined.estimated_recall) == (100, "allpairs", 1.0)
    assert join_vectors(rows, rows[:0], join).pair_count == 0


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: Join(0.5, "cosine", method="graph"), "give `k` too"),
        (lambda: Join(k=1, method="graph", recall=0.9), "no recall guarantee"),
        (lambda: Join(k=1, method="graph", metric="manhattan"), "not manhattan"),
        (lambda: Join(k=1, candidates=50), "only the method graph"),
        (lambda: join_sets(Sets.of([[1]]), None, Join(k=1, method="graph")), "not sets"),
        (lambda: Ranking(candidates=50), "`auto` does not take this"),
        (
            lambda: recommend(
                [Segment.of([[1.0]])], Request([[1.0]], Ranking(order="furthest", method="graph"))
            ),
            "in the order `nearest` only",
        ),
    ],
)
def test_refusals(attempt, cause):
    with pytest.raises(InvalidInputError, match=cause):
        attempt()
