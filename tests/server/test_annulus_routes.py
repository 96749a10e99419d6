import numpy as np
import pytest

from nearfar import InvalidRequestError
from tests import brute

ORDERS = ["nearest", "furthest", "any", "diverse"]


def fresh_and_built(index):
    yield "fresh"
    index.build().wait()
    yield "built"


def test_a_thousand_too_near_do_not_crowd_out_ten_in_the_band(client, name):
    query, rows = brute.planted(np.random.default_rng(0), "euclidean", 8, [0.1] * 1000 + [1] * 10)
    index = client.create_index(name, 8)
    index.upsert(range(1010), rows)
    for _ in fresh_and_built(index):
        for order in ORDERS:
            assert sorted(index.annulus(query, r=1, w=1.5, order=order).ids) == [*range(1000, 1010)]


def test_bounds_are_inclusive(client, name):
    index = client.create_index(name, 2)
    index.upsert(["origin", "five"], [[0, 0], [3, 4]])
    for _ in fresh_and_built(index):
        assert index.annulus([0, 0], min_distance=4.9, max_distance=5.1).ids == ["five"]
        assert index.annulus([0, 0], min_distance=5, max_distance=5).ids == ["five"]
        assert index.annulus(id="origin", r=5, w=1).ids == ["five"]
        assert index.annulus([0, 0], min_distance=6).ids == []
        assert index.annulus([0, 0], min_distance=6, c=1.25).ids == ["five"]


@pytest.mark.parametrize("metric", brute.METRICS)
def test_a_reported_distance_works_as_either_bound(client, name, metric):
    rows = np.random.default_rng(1).standard_normal((600, 37))
    index = client.create_index(name, 37, metric)
    index.upsert(range(600), rows)
    hits = index.nearest(rows[0], k=600).hits[::40]
    for _ in fresh_and_built(index):
        for hit in hits:
            assert index.annulus(rows[0], min_distance=hit.distance, k=1).hits == [hit]
            assert index.annulus(
                rows[0], max_distance=hit.distance, k=1, order="furthest"
            ).hits == [hit]
        if metric != "dot":
            results = index.annulus_batch(rows, min_distance=0, max_distance=0)
            assert [result.ids for result in results] == [[row] for row in range(600)]


def test_selections_and_writes_reach_every_order_and_lsh(client, name):
    index = client.create_index(name, 1, methods={"lsh": {"max_distance": 30, "success": 0.999999}})
    index.upsert(range(500), np.arange(500)[:, None], [{"odd": n % 2 == 1} for n in range(500)])
    index.build().wait()
    index.delete([21])
    index.upsert([23, "new"], [[400], [22.5]], [{"odd": True}] * 2)
    query = {"min_distance": 20, "max_distance": 29, "where": {"odd": True}, "exclude": [25]}
    for method in ("auto", "exact", "lsh"):
        for order in ORDERS:
            (result,) = index.annulus_batch(ids=[0], order=order, method=method, **query)
            assert (set(result.ids), result.exact) == ({"new", 27, 29}, method != "lsh")
            assert result.ratio_bound is None


@pytest.mark.parametrize(
    ("options", "detail"),
    [
        ({"min_distance": 0.5, "max_distance": 0.4}, "min_distance: expected at most max_distance"),
        ({"min_distance": 0.5, "r": 1, "w": 2}, "in one way"),
        ({}, "in one way"),
        ({"r": 1}, "`r` and `w` together"),
        ({"r": 1, "w": 0.5}, "w: expected greater than or equal to 1"),
        ({"max_distance": 1, "c": 0.5}, "c: expected"),
        ({"min_distance": 2.5}, "min_distance: expected at most 2"),
        ({"max_distance": -0.5}, "max_distance: expected 0 or more"),
        ({"max_distance": 1, "order": "best"}, "order: expected"),
        ({"max_distance": 1, "method": "ball"}, "furthest queries only"),
        ({"max_distance": 0.7, "method": "lsh"}, "built for distances up to 0.6"),
        ({"min_distance": 0.1, "method": "lsh"}, "built for distances up to 0.6"),
    ],
)
def test_bad_bands(client, name, options, detail):
    index = client.create_index(name, 2, "cosine", methods={"lsh": {"max_distance": 0.6}})
    with pytest.raises(InvalidRequestError, match=detail):
        index.annulus([1, 0], **options)


def test_lsh_needs_its_radius_and_a_build(client, name):
    index = client.create_index(name, 2)
    with pytest.raises(InvalidRequestError, match=r"methods\.lsh\.max_distance: this field is"):
        index.build({"lsh": {}})
    with pytest.raises(InvalidRequestError, match=r'"lsh": \{"max_distance": 3'):
        index.annulus([1, 0], max_distance=3, method="lsh")


def test_profile(client, name):
    index = client.create_index(name, 1)
    assert (index.profile([0]).count, index.profile([0]).counts) == (0, [])
    index.upsert(range(102), np.arange(102)[:, None])
    profile = index.profile(id=0, bins=3, exclude=[101])
    assert (profile.count, profile.edges, profile.counts) == (100, [1, 34, 67, 100], [33, 33, 34])
    assert [profile.quantiles[share] for share in (0, 0.1, 0.5, 1)] == [1, 10, 50, 100]
    assert profile.ranks == {rank: rank for rank in (1, 5, 10, 25, 50, 100)}
    assert sum(index.profile([0], exclude=range(1, 102)).counts) == 1
