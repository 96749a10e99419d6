import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nearfar_engine import Band, InvalidInputError, Pool, Query, Segment, search
from nearfar_engine.sources.ivf.candidates import MOST_DEFERRED
from tests import brute

pytestmark = pytest.mark.usefixtures("always_scanning")


@settings(max_examples=400)
@given(brute.instances(), st.sampled_from(["nearest", "furthest"]), st.sampled_from([1, 10, 150]))
def test_search_equals_brute_force(instance, order, k):
    metric, rows, queries, segments, masks, allowed = instance
    hits = search(segments, queries, Query(order, k), allowed=masks)
    unbuilt = search([Segment.of(rows, metric)], queries, Query(order, k), allowed=[allowed])
    assert hits.exact.all()
    for position, query in enumerate(queries):
        found, reported = hits.of(position)
        truth, slack = brute.distances(metric, query, rows), brute.rounding(metric, query, rows)
        sign = 1 if order == "nearest" else -1
        best = np.flatnonzero(allowed)[np.argsort(sign * truth[allowed], kind="stable")][:k]
        assert len(set(found)) == len(best)
        assert allowed[found].all()
        assert (np.abs(reported - truth[found]) <= slack[found]).all()
        assert (np.abs(reported - truth[best]) <= slack[found] + slack[best]).all()
        # Skipping rows changes nothing at all: not a tie, and not a bit of a distance.
        assert found.tolist() == unbuilt.of(position)[0].tolist()
        assert reported.tolist() == unbuilt.of(position)[1].tolist()


@settings(max_examples=150)
@given(brute.instances(), st.sampled_from(["nearest", "furthest"]), st.booleans())
def test_a_batch_that_shares_a_product_equals_single_queries(instance, order, banded):
    metric, rows, queries, segments, masks, allowed = instance
    edges = np.quantile(brute.distances(metric, queries[2], rows), [0.2, 0.7])
    query = Query(order, 5, band=Band(*edges.tolist()) if banded else None)
    queries, unbuilt = np.vstack([queries, queries]), [Segment.of(rows, metric)]
    skip = np.arange(len(queries)) % len(rows)
    batch = search(segments, queries, query, allowed=masks, skip=skip)
    for at in range(len(queries)):
        alone = search(unbuilt, queries[[at]], query, allowed=[allowed], skip=skip[[at]])
        assert [part.tolist() for part in batch.of(at)] == [part.tolist() for part in alone.of(0)]


@pytest.mark.parametrize("metric", brute.METRICS)
@pytest.mark.parametrize("shape", ["normal", "flat"])
def test_large_segments_skip_most_rows_and_miss_none(metric, shape):
    values = brute.points(np.random.default_rng(1), shape, 5040, 96)
    queries, rows = values[:40], values[40:]
    segment = Segment.of(rows, metric).build()
    for order, sign in (("nearest", 1), ("furthest", -1)):
        hits = search([segment], queries, Query(order, 10))
        truth = [np.argsort(sign * brute.distances(metric, q, rows))[:10] for q in queries]
        assert hits.rows.tolist() == np.array(truth).tolist()
        assert hits.examined.mean() < len(rows) / 4


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "dot"])
def test_a_slowly_falling_spectrum_is_rotated_and_nothing_is_missed(metric):
    rng, dim = np.random.default_rng(3), 200
    values = rng.standard_normal((24_040, dim)) * np.where(np.arange(dim) < 120, 1, 0.12)
    queries, rows = np.split(values @ np.linalg.qr(rng.standard_normal((dim, dim)))[0], [40])
    queries[20:] = rng.standard_normal((20, dim))
    segment = Segment.of(rows, metric).build()
    assert segment.index.partition.pca.leading < segment.index.partition.pca.coordinates
    for order, sign in (("nearest", 1), ("furthest", -1)):
        hits = search([segment], queries, Query(order, 10))
        truth = [np.argsort(sign * brute.distances(metric, q, rows))[:10] for q in queries]
        assert hits.rows.tolist() == np.array(truth).tolist()
        assert hits.examined.mean() < len(rows) / 50


@pytest.mark.parametrize("with_pca", [False, True])
def test_more_candidates_than_can_be_deferred_are_all_reranked(with_pca):
    rng = np.random.default_rng(4)
    # The queries are at the pole of a sphere, and the rows on its equator.
    rows = np.pad(rng.standard_normal((4 * MOST_DEFERRED, 39)), ((0, 0), (1, 0)))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    segment = brute.built_with_pca(Segment.of(rows), True) if with_pca else Segment.of(rows).build()
    queries = np.eye(1, 40) + 0.002 * rng.standard_normal((5, 40))
    hits = search([segment], queries, Query("furthest"))
    truth = [np.argsort(-brute.distances("euclidean", q, rows))[:10] for q in queries]
    assert hits.rows.tolist() == np.array(truth).tolist()
    assert (hits.examined > 3 * MOST_DEFERRED).all()


def test_answers_depend_on_neither_threads_nor_batching():
    rows = brute.points(np.random.default_rng(2), "grid", 5000, 6)
    segment, query = Segment.of(rows).build(), Query("furthest", 20)
    alone = [search([segment], row[None], query).rows[0].tolist() for row in rows[:300]]
    with Pool(3) as pool:
        assert search([segment], rows[:300], query, pool=pool).rows.tolist() == alone


def test_the_earlier_row_wins_a_tie_and_a_skipped_row_is_left_out():
    segment = Segment.of(np.ones((500, 3))).build()
    hits = search([segment, segment], np.ones((2, 3)), Query("furthest", 3), skip=[1, -1])
    assert hits.rows.tolist() == [[0, 2, 3], [0, 1, 2]]


@pytest.mark.parametrize(
    ("queries", "message"),
    [
        ([[1.0]], "expected 2 values"),
        ([[1, 1], [1, np.nan]], "row 1, column 1"),
        ([[1e39, 0]], "row 0, column 0"),
        ([[1, 1], [0, 0]], "row 1 is all zeros"),
        ([1, 2], "got shape"),
    ],
)
def test_unusable_queries_are_named(queries, message):
    with pytest.raises(InvalidInputError, match=message):
        search([Segment.of([[1, 2]], "cosine")], queries, Query())


def test_a_query_next_to_the_centre_is_answered_though_its_coordinates_are_subnormal():
    rng = np.random.default_rng(0)
    half = rng.integers(-3, 4, (1000, 8)) @ rng.integers(-3, 4, (8, 128))
    plain = Segment.of(np.vstack([half, -half]))
    built, queries = plain.build(), half[:100] * 1e-43
    assert len(built.index.partition.pca.directions)
    for query in (Query("nearest"), Query("furthest")):
        hits, truth = (search([segment], queries, query) for segment in (built, plain))
        assert hits.counts.tolist() == truth.counts.tolist()
        assert hits.rows.tolist() == truth.rows.tolist()
