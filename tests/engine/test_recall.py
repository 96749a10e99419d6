"""The guarantee of `recall`, on queries that are unlike the rows."""

from functools import partial
from itertools import product

import numpy as np
import pytest

from nearfar_engine import Band, Query, Segment, search
from tests import brute
from tests.effort import rounds

pytestmark = pytest.mark.usefixtures("always_scanning")

ROWS, QUERIES = 10_000, 60


def embeddings(rng, count, dim=256):
    """Unit vectors around topics, with a slowly falling spectrum."""
    topics, scales = np.random.default_rng(0).standard_normal((200, dim)), np.arange(dim) + 20.0
    values = topics[rng.integers(200, size=count)] + 1.2 * rng.standard_normal((count, dim))
    values = values * scales**-0.5 + 0.05
    return values / np.linalg.norm(values, axis=1, keepdims=True)


def factors(rng):
    """Items of one topic each with log-normal popularity, and users who like three topics."""
    topics = rng.standard_normal((100, 96))
    items = topics[rng.integers(100, size=ROWS)] + 0.5 * rng.standard_normal((ROWS, 96))
    users = topics[rng.integers(100, size=(3, QUERIES))].sum(axis=0)
    return items * rng.lognormal(0, 0.5, (ROWS, 1)), users + rng.standard_normal(users.shape)


def user_factors(rng):
    return "dot", *factors(rng), None


def only_unpopular_items(rng):
    items, users = factors(rng)
    norms = np.linalg.norm(items, axis=1)
    return "dot", items, users, norms < np.quantile(norms, 0.8)


def averaged_profiles(rng):
    rows = embeddings(rng, ROWS)
    return "euclidean", rows, rows[rng.integers(ROWS, size=(QUERIES, 500))].mean(axis=1), None


def every_row_twice(rng):
    return "cosine", np.tile(embeddings(rng, ROWS // 2), (2, 1)), embeddings(rng, QUERIES), None


def one_huge_value(rng):
    rows = embeddings(rng, ROWS, 128)
    rows[ROWS // 2, 3] = 1e12
    return "euclidean", rows, embeddings(rng, QUERIES, 128), None


def recall(found, truth):
    """By distances, so that either of two equal rows counts."""
    pairs = zip(found.distances, truth.distances, truth.counts, strict=True)
    return sum(np.isin(ours[:n], true[:n]).sum() for ours, true, n in pairs) / truth.counts.sum()


@pytest.mark.parametrize(
    "case", [user_factors, only_unpopular_items, averaged_profiles, every_row_twice, one_huge_value]
)
@pytest.mark.random_rounds
def test_mean_recall_meets_the_request(case):
    reached = {}
    for seed in range(rounds(1, 4)):
        metric, rows, queries, mask = case(np.random.default_rng(seed))
        plain = Segment.of(rows, metric)
        built = plain.build(seed=seed)
        for order, k in product(("nearest", "furthest"), (1, 10, 100)):
            truth = search([plain], queries, Query(order, k), allowed=[mask])
            for wanted, forced in product((0.9, 0.95), (False, True)):
                segment = brute.looking_up(built) if forced else built
                found = search([segment], queries, Query(order, k, recall=wanted), allowed=[mask])
                assert (found.counts == k).all()
                assert mask is None or mask[found.rows].all()
                reached.setdefault((wanted, order, k, forced), []).append(recall(found, truth))
    assert {key: mean for key, all_ in reached.items() if (mean := np.mean(all_)) < key[0]} == {}


def test_one_index_seldom_fails_users_who_share_their_best_item():
    rng = np.random.default_rng(2)
    rows = rng.standard_normal((ROWS, 128)) * rng.lognormal(0, 0.3, (ROWS, 1))
    plain, reached = Segment.of(rows, "dot"), []
    for seed in range(10):
        segments = [brute.looking_up(plain.build(seed=seed))]
        for taste in rng.standard_normal((20, 128)):
            users = taste + 0.2 * rng.standard_normal((10, 128))
            found, truth = (search(segments, users, Query(k=1, recall=r)) for r in (0.9, 1))
            reached.append(recall(found, truth))
    assert np.mean(np.array(reached) < 0.9) <= 0.02


def near_ties(rng, kind, dim):
    """Rows whose products with the query are all but equal, so that no hit has a lead to spare."""
    rows, query = rng.standard_normal((ROWS, dim)), rng.standard_normal(dim)
    if kind == "sparse":
        rows, query = rows * (rng.random(rows.shape) < 3 / dim), np.eye(dim)[rng.integers(dim)]
    query /= np.linalg.norm(query)
    return rows + np.outer(1e-4 * rng.standard_normal(ROWS) - rows @ query, query), query[None]


@pytest.mark.parametrize(
    ("kind", "dim", "order", "banded"),
    [
        ("dense", 96, "nearest", False),
        ("dense", 128, "furthest", True),
        ("sparse", 128, "nearest", False),
        ("dense", 200, "nearest", True),
        ("sparse", 200, "furthest", False),
        ("dense", 400, "nearest", False),
        ("dense", 400, "furthest", False),
    ],
)
@pytest.mark.random_rounds
def test_the_guarantee_holds_where_it_is_tight(kind, dim, order, banded):
    reached = {0.7: [], 0.95: []}
    for seed in range(rounds(3, 6)):
        rows, query = near_ties(np.random.default_rng(seed), kind, dim)
        segments = [brute.looking_up(Segment.of(rows, "dot").build(seed=seed))]
        ask = partial(Query, order, 1000, band=Band(-1e-4, 1e-4) if banded else None)
        truth = search(segments, query, ask())
        for wanted, recalls in reached.items():
            recalls.append(recall(search(segments, query, ask(recall=wanted)), truth))
    for wanted, recalls in reached.items():
        assert wanted <= np.mean(recalls) < 1 - (1 - wanted) / 10


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "dot"])
@pytest.mark.parametrize(("dim", "offset"), [(128, 0), (100, 1e4), (300, 3)])
def test_with_wide_margins_the_look_up_scan_equals_brute_force(metric, dim, offset):
    rng = np.random.default_rng(dim)
    queries, *parts = np.split(embeddings(rng, 17_012, dim) * 1e3 + offset, [12, 8512])
    queries[0], queries[1] = queries[0] * -1e3, queries[1] * 1e-6
    plain = [Segment.of(part, metric) for part in parts]
    segments = [brute.looking_up(segment.build()) for segment in plain]
    edges = np.quantile(brute.distances(metric, queries[2], parts[0]), [0.3, 0.6]).tolist()
    for order, band, share in product(("nearest", "furthest"), (None, Band(*edges)), (1, 0.1)):
        options = {"allowed": [rng.random(8500) < share for _ in parts], "skip": np.arange(12)}
        truth = search(plain, queries, Query(order, 20, band=band), **options)
        found = search(segments, queries, Query(order, 20, recall=1 - 1e-12, band=band), **options)
        assert not found.exact[2]
        for at in range(len(queries)):
            assert np.array_equal(found.of(at), truth.of(at))


def test_a_band_is_full_whenever_enough_rows_lie_in_it():
    queries, rows = np.split(embeddings(np.random.default_rng(1), ROWS + 20), [20])
    segments = [brute.looking_up(Segment.of(rows).build())]
    for query in queries:
        band = Band(*np.sort(brute.distances("euclidean", query, rows))[[5000, 5011]].tolist())
        assert search(segments, [query], Query(recall=0.1, band=band)).counts == 10


def test_the_ratio_bound_covers_what_was_missed():
    queries, rows = np.split(embeddings(np.random.default_rng(2), ROWS + 200), [200])
    segments = [brute.looking_up(Segment.of(rows).build())]
    truth, found = (search(segments, queries, Query("furthest", recall=r)) for r in (1, 0.1))
    ratios = truth.distances[:, 0] / found.distances[:, 0]
    assert ratios.max() > 1
    assert (found.ratio_bounds >= ratios).all()


def test_the_look_up_scan_is_used_only_where_it_saves_work():
    queries, rows = np.split(embeddings(np.random.default_rng(3), 30_005), [5])
    segments = [Segment.of(rows).build()]
    assert not any(search(segments, [query], Query(recall=0.9)).exact for query in queries)
    # So many hits leave too many candidates in every cell.
    assert all(search(segments, [query], Query(k=9000, recall=0.9)).exact for query in queries)
    assert search(segments, queries, Query(method="exact", recall=0.9)).exact.all()


@pytest.mark.parametrize(("metric", "dim"), [("manhattan", 128), ("euclidean", 64)])
def test_without_signs_the_answer_is_exact(metric, dim):
    rows = np.random.default_rng(4).standard_normal((ROWS, dim))
    assert search([Segment.of(rows, metric).build()], rows[:3], Query(recall=0.5)).exact.all()
