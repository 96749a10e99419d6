import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nearfar_engine import Band, Query, Segment, search
from nearfar_engine.scoring.query import pool_size
from tests import brute

pytestmark = pytest.mark.usefixtures("always_scanning")

ORDERS = ["nearest", "furthest", "any", "diverse"]


def least_gap(rows):
    return min(np.sort(brute.distances("euclidean", row, rows))[1] for row in rows)


@settings(max_examples=400)
@given(brute.instances(), st.sampled_from(ORDERS), st.sampled_from([1, 10, 300]), st.randoms())
def test_auto_misses_nothing_even_at_the_edges(instance, order, k, random):
    metric, rows, queries, segments, masks, allowed = instance
    # Every reported distance, so that the band can end on one exactly, or one float inside it.
    everything = search([Segment.of(rows, metric)], queries, Query(k=len(rows)))
    truth = np.take_along_axis(everything.distances, everything.rows.argsort(), axis=1)
    assert (
        np.abs(truth[0] - brute.distances(metric, queries[0], rows))
        <= brute.rounding(metric, queries[0], rows)
    ).all()
    low, high = sorted(random.choices(random.choice(truth).tolist(), k=2))
    inside = math.nextafter(low, high), math.nextafter(high, low)
    low, high = random.choice(
        [(low, high), (low, low), sorted(inside), (-math.inf, high), (low, math.inf)]
    )
    hits = search(segments, queries, Query(order, k, band=Band(low, high)), allowed=masks)
    for position, distances in enumerate(truth):
        found, reported = hits.of(position)
        band = np.flatnonzero(allowed & (low <= distances) & (distances <= high))
        assert hits.exact[position] == (order != "diverse" or len(band) <= pool_size(k))
        assert reported.tolist() == distances[found].tolist()
        assert len(set(found) & set(band)) == len(found) == min(k, len(band))
        if sign := {"nearest": 1, "furthest": -1}.get(order):
            best = band[np.argsort(sign * distances[band], kind="stable")][:k]
            assert found.tolist() == best.tolist()


def test_diverse_is_greedy_max_min_from_the_nearest():
    rows = np.random.default_rng(0).standard_normal((900, 5))
    distances = brute.distances("euclidean", rows[0], rows)
    low, high = np.sort(distances)[[20, 200]] * [0.999999, 1.000001]
    band = np.flatnonzero((low <= distances) & (distances <= high))
    chosen = [band[distances[band].argmin()]]
    while len(chosen) < 8:
        chosen.append(
            max(band, key=lambda r: brute.distances("euclidean", rows[r], rows[chosen]).min())
        )
    segments = [Segment.of(part).build() for part in np.split(rows, [500, 500])]
    assert (
        search(segments, rows[:1], Query("diverse", 8, band=Band(low, high))).rows[0].tolist()
        == chosen
    )


def test_diverse_draws_on_all_of_a_large_band():
    rows = brute.points(np.random.default_rng(1), "clustered", 6000, 16)
    segments = [Segment.of(rows).build()]
    spread, near = (
        search(segments, rows[:1], Query(order, 10, band=Band(2)))
        for order in ("diverse", "nearest")
    )
    assert least_gap(rows[spread.rows[0]]) > 3 * least_gap(rows[near.rows[0]])
    assert spread.examined[0] < len(rows) / 3


@pytest.mark.parametrize("ranks", [(20, 200), (2500, 3500), (5800, 5990)])
def test_any_stops_early_wherever_the_band_lies(ranks):
    rows = brute.points(np.random.default_rng(2), "clustered", 6000, 16)
    band = Band(*np.sort(brute.distances("euclidean", rows[0], rows))[list(ranks)])
    hits = search([Segment.of(rows).build()], rows[:1], Query("any", 10, band=band))
    assert (hits.counts[0], hits.examined[0] < 40) == (10, True)


def test_c_widens_the_band_outwards():
    assert Band(2, 4, c=2).widened() == (1, 8)
    assert Band(-4, -2, c=2).widened() == (-8, -1)


@pytest.mark.parametrize("built", [False, True])
def test_diverse_is_exact_only_while_its_pool_holds_the_whole_band(built):
    segment, pool = Segment.of(np.arange(3000.0)[:, None]), pool_size(5)
    segments = [segment.build() if built else segment]
    asked = [Query("diverse", 5, band=Band(0.5, size + 0.5)) for size in (pool, pool + 1, 2900)]
    assert [search(segments, [[0.0]], query).exact[0] for query in asked] == [True, False, False]
