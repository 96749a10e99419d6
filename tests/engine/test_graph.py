"""The method `graph`: floors on its recall, and answers that are full and right whatever it is."""

import threading
from dataclasses import replace

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nearfar_engine import (
    Band,
    CancelledError,
    Graph,
    InvalidInputError,
    MemoryBudgetError,
    Pool,
    Query,
    Segment,
    Task,
    search,
)
from nearfar_engine.arrays import flatten, size_of
from nearfar_engine.sources.graph import codes, method
from nearfar_engine.sources.ivf.transform import apply_transform
from tests import brute
from tests.graphs import METRICS, built, embeddings, recall

GRAPH = Query(method="graph")


def checked(segments, queries, query=GRAPH, *, scanned=0.0, **options):
    """The recall. At most the share `scanned` of the queries may have been left to the scan."""
    hits = search(segments, queries, query, **options)
    truth = search(segments, queries, replace(query, method="exact", candidates=None), **options)
    assert (hits.counts == truth.counts).all()
    assert hits.exact.mean() <= scanned
    return recall(hits, truth)


@pytest.mark.parametrize("metric", METRICS)
def test_recall_on_embeddings_rises_with_the_beam(metric):
    segment, queries = built(metric)
    beams = (10, 14, None, 200)
    recalls = [checked([segment], queries, replace(GRAPH, candidates=beam)) for beam in beams]
    assert recalls[0] < recalls[1] < recalls[2] <= recalls[3]
    assert (recalls[2] >= 0.95, recalls[3] >= 0.995) == (True, True)
    assert search([segment], queries, GRAPH).examined.mean() < 25


@pytest.mark.parametrize("metric", METRICS)
def test_recall_for_queries_unlike_the_data(metric):
    queries = np.random.default_rng(1).standard_normal((100, 48)) * 3
    assert checked([built(metric)[0]], queries, scanned=0.1) >= 0.9


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("clusters", [40, 400])
def test_recall_on_clusters_that_no_near_neighbours_connect(clusters, seed):
    rng = np.random.default_rng(seed)
    centres = 1.5 * rng.standard_normal((clusters, 96))
    points = centres[rng.integers(clusters, size=5100)] + rng.standard_normal((5100, 96))
    segment = Segment.of(points[100:], METRICS[seed % 3]).build(Graph(), seed=seed)
    assert checked([segment], points[:100]) >= 0.95


@pytest.mark.parametrize(("copies", "noise"), [(2, 0), (8, 0), (8, 1e-6), (5, 0.01), (200, 0)])
def test_recall_with_duplicates(copies, noise):
    rng = np.random.default_rng(2)
    queries, originals = np.split(embeddings(rng, 3100), [100])
    rows = np.vstack([originals, originals[: 4000 // copies].repeat(copies - 1, axis=0)])
    segment = Segment.of(rows + noise * rng.standard_normal(rows.shape)).build(Graph())
    assert checked([segment], queries) >= 0.95
    assert checked([segment], queries, allowed=[rng.random(len(rows)) < 0.5]) >= 0.95
    assert checked([segment], originals[:10], scanned=1) >= 0.95


def test_a_band_finds_the_near_duplicates_that_share_a_node_with_the_query():
    rng = np.random.default_rng(7)
    rows = embeddings(rng, 1000).repeat(12, axis=0) + 1e-4 * rng.standard_normal((12_000, 48))
    segment = Segment.of(rows).build(Graph())
    assert checked([segment], rows[:240], replace(GRAPH, band=Band(1e-6))) >= 0.99


def test_a_cluster_too_tight_for_the_codes_is_left_to_the_scan():
    rng = np.random.default_rng(3)
    points = rng.standard_normal((60, 48))[rng.integers(60, size=6050)]
    points += 0.01 * rng.standard_normal(points.shape)
    segment = Segment.of(points[50:]).build(Graph())
    assert checked([segment], points[:50], scanned=1) >= 0.98


def test_recall_under_dot_with_very_uneven_lengths():
    rng = np.random.default_rng(4)
    queries, rows = np.split(embeddings(rng, 8100), [100])
    rows *= rng.lognormal(sigma=1.2, size=(len(rows), 1))
    assert checked([Segment.of(rows, "dot").build(Graph())], queries) >= 0.95


@pytest.fixture
def always_walking(monkeypatch):
    """On data of this size, a narrow filter would otherwise go straight to the scan."""
    monkeypatch.setattr(method, "_is_scan_cheaper", lambda *_: False)
    monkeypatch.setattr(method, "_ALWAYS_AFFORDABLE", 50_000)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("share", [0.75, 0.5, 0.1, 0.01])
@pytest.mark.parametrize("is_walked", [False, True])
def test_recall_under_deletions_and_filters(metric, share, is_walked, request):
    if is_walked:
        request.getfixturevalue("always_walking")
    segment, queries = built(metric)
    queries, scanned = queries[:40], float(share < 0.5 and not is_walked)
    along = segment.vectors @ segment.vectors[0]
    at_random = np.random.default_rng(5).random(len(segment)) < share
    for allowed in (at_random, along > np.quantile(along, 1 - share)):
        assert allowed[search([segment], queries, GRAPH, allowed=[allowed]).rows].all()
        limit = scanned if allowed is at_random or is_walked else 1
        assert checked([segment], queries, allowed=[allowed], scanned=limit) >= 0.93


def test_a_filter_that_leaves_few_rows_is_scanned():
    segment, queries = built("euclidean")
    allowed = np.arange(len(segment)) % 100 == 0
    assert search([segment], queries, GRAPH, allowed=[allowed]).exact.all()


@pytest.mark.parametrize("metric", METRICS)
def test_a_band_is_crossed_and_its_answers_are_full(metric):
    segment, queries = built(metric)
    ranked = search([segment], queries[:30], Query(k=100)).distances
    recalls = []
    for vector, distances in zip(queries[:30, None], ranked, strict=True):
        query = replace(GRAPH, band=Band(distances[60], distances[99]))
        recalls.append(checked([segment], vector, query))
        assert search([segment], vector, query).distances.min() >= distances[60]
        narrow = search([segment], vector, replace(GRAPH, band=Band(distances[60], distances[63])))
        assert (narrow.of(0)[1].tolist(), narrow.exact[0]) == (distances[60:64].tolist(), True)
    assert np.mean(recalls) >= 0.95


def test_an_item_finds_itself_unless_it_is_left_out():
    segment, _ = built("cosine")
    rows, one = np.arange(len(segment)), replace(GRAPH, k=1)
    assert (search([segment], segment.vectors, one).rows[:, 0] == rows).mean() >= 0.999
    assert (search([segment], segment.vectors, one, skip=rows).rows[:, 0] != rows).all()


def test_a_zero_vector_under_dot_needs_no_scan():
    hits = search([built("dot")[0]], np.zeros((1, 48)), GRAPH)
    assert (hits.counts[0], hits.distances.any(), hits.examined[0] < 100) == (10, False, True)


@settings(max_examples=40)
@given(brute.instances(), st.integers(1, 40), st.sampled_from([1, 4, None]))
def test_answers_are_full_and_true_on_any_data(instance, k, beam):
    metric, rows, queries, segments, masks, allowed = instance
    if metric == "manhattan":
        return
    segments = [one.build(Graph(degree=8)) if one.index else one for one in segments]
    hits = search(segments, queries, Query("nearest", k, "graph", candidates=beam), allowed=masks)
    for at, query in enumerate(queries):
        found, distances = hits.of(at)
        assert len(set(found)) == min(k, allowed.sum())
        assert allowed[found].all()
        assert (np.diff(distances) >= 0).all()
        errors = np.abs(distances - brute.distances(metric, query, rows[found]))
        assert (errors <= brute.rounding(metric, query, rows[found])).all()


@numba.njit
def estimates_and_margins(graph, vector):
    prepared = codes.new_prepared_query(graph.codes, len(vector))
    codes.prepare(graph.transform, graph.codes, vector, prepared)
    found = np.empty((2, len(graph.edges)))
    for node in range(len(graph.edges)):
        score, factor = codes.estimate(graph.codes, prepared, node), graph.codes.terms[node].factor
        found[0, node] = score
        found[1, node] = codes.error_margin(graph.transform.metric, factor, prepared, score)
    return found


@pytest.mark.parametrize("metric", METRICS)
def test_estimates_err_as_their_margins_say(metric):
    segment, queries = built(metric)
    graph = segment.methods["graph"]
    points = apply_transform(graph.transform, segment.vectors[graph.rows[graph.starts[:-1]]])
    errors = []
    for query in queries[:20]:
        estimates, margins = estimates_and_margins(graph, query)
        if metric == "dot":
            scores = -2 * points @ query / np.linalg.norm(query)
        else:
            scores = ((points - apply_transform(graph.transform, query[None])) ** 2).sum(axis=1)
        errors.append((estimates - scores) / margins)
    assert abs(np.mean(errors)) < 0.05
    assert 0.3 < np.std(errors) < 0.45  # A margin is 2.5 standard deviations.


def test_a_build_reports_progress_and_does_not_depend_on_its_threads():
    segment, shares = Segment.of(embeddings(np.random.default_rng(6), 2000)).build(), []
    with Pool(3) as pool:
        shared = segment.build(Graph(), task=Task(pool, advance=shares.append))
    assert (sum(shares), max(shares) < 0.1) == (pytest.approx(1), True)
    one, other = (flatten(built.methods["graph"]) for built in (segment.build(Graph()), shared))
    assert all(np.array_equal(one[name], other[name]) for name in one)
    assert size_of(shared.methods["graph"]) / Graph().estimate_bytes(2000, 48) == pytest.approx(
        1, abs=0.05
    )


def test_a_build_is_cancelled_or_refused():
    segment, stop, shares = built("euclidean")[0], threading.Event(), []

    def advance(share):
        shares.append(share)
        if sum(shares) > 0.2:
            stop.set()

    with pytest.raises(CancelledError):
        segment.build(Graph(), task=Task(advance=advance, cancelled=stop))
    assert sum(shares) < 0.25
    with pytest.raises(MemoryBudgetError, match="graph of 8,000 rows would take about 6 MiB"):
        segment.build(Graph(), task=Task(memory_budget=2**20))


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda _: Graph(degree=2), "`degree` must be from 4 to 256"),
        (lambda _: Graph(build_candidates=10**6), "`build_candidates` must be"),
        (lambda _: Graph(candidates=0), "`candidates` must be"),
        (lambda _: Segment.of([[1.0]], "manhattan").build(Graph()), "euclidean, cosine and dot"),
        (lambda ask: ask(Query("furthest", method="graph")), "in the order `nearest` only"),
        (
            lambda ask: ask(Query("any", method="graph", band=Band(1, 2))),
            "in the order `nearest` only",
        ),
        (lambda ask: ask(Query(method="graph", recall=0.9)), "no recall guarantee"),
    ],
)
def test_refusals(attempt, cause):
    with pytest.raises(InvalidInputError, match=cause):
        attempt(lambda query: search([Segment.of([[1.0]])], [[1.0]], query))
