import numpy as np
import pytest

from nearfar_engine import (
    Band,
    InvalidInputError,
    Lsh,
    MemoryBudgetError,
    Query,
    Segment,
    Task,
    search,
)
from nearfar_engine.scoring.metrics import METRICS
from nearfar_engine.sources.ivf.transform import apply_transform, choose_transform
from nearfar_engine.sources.lsh.tables import collision, draw_hashes
from tests import brute
from tests.effort import rounds

RADIUS, SEEDS = 0.1, rounds(50, 200)


def decoys_and_one_hit(metric):
    """Row 0 is at the band's outer edge, where hashing is at its weakest."""
    radii = [RADIUS * 0.9999] + [RADIUS / 100] * 1000 + [RADIUS * 10] * 3000
    query, rows = brute.planted(np.random.default_rng(0), metric, 24, radii)
    return query[None], Segment.of(rows, metric).build()


@pytest.mark.parametrize("metric", Lsh.metrics)
def test_the_collision_formula_matches_the_hashes(metric):
    rng, code, radii = np.random.default_rng(0), METRICS.index(metric), np.array([0.05, 0.1, 0.6])
    rows = np.vstack(brute.planted(rng, metric, 9, radii)).astype(np.float32)
    transform, _ = choose_transform(code, rows, rows, Task())
    keys = draw_hashes(transform, RADIUS, 20_000, 1, rng).keys(apply_transform(transform, rows))
    measured = (keys[:, 1:] == keys[:, :1]).mean(axis=0)
    assert measured == pytest.approx(collision(code, radii, RADIUS), abs=0.012)


@pytest.mark.parametrize("metric", Lsh.metrics)
@pytest.mark.parametrize(("success", "compact"), [(0.9, False), (0.9, True), (0.6, False)])
@pytest.mark.random_rounds
def test_success_over_many_seeds_among_decoys(metric, success, compact):
    query, segment = decoys_and_one_hit(metric)
    method, ask = (
        Lsh(RADIUS, success, compact),
        Query(k=1, method="lsh", band=Band(RADIUS / 2, RADIUS)),
    )
    answers = [search([segment.build(method, seed=seed)], query, ask) for seed in range(SEEDS)]
    found = [hits for hits in answers if hits.counts[0]]
    assert all(hits.rows[0, 0] == 0 and not hits.exact[0] for hits in found)
    # The tables aim at `success` itself, so the count may fall short by its sampling error.
    assert len(found) >= SEEDS * success - 2.5 * np.sqrt(SEEDS * success * (1 - success))
    assert np.mean([hits.examined[0] for hits in found]) < 200


@pytest.mark.parametrize("compact", [False, True])
def test_the_queue_runs_dry_only_after_every_row_of_the_buckets(compact):
    rng = np.random.default_rng(1)
    rows, allowed = rng.standard_normal((3000, 6)).astype(np.float32), rng.random(3000) < 0.8
    segment = Segment.of(rows).build(Lsh(1.0, 0.5, compact))
    tables = segment.methods["lsh"]
    keys = tables.hashes.keys(apply_transform(tables.transform, rows))
    ask = Query("furthest", 3000, "lsh", band=Band(0.5, 1))
    hits = search([segment], rows[:30], ask, allowed=[allowed])
    for query in range(30):
        shared = allowed & (keys == keys[:, [query]]).any(axis=0)
        distances = brute.distances("euclidean", rows[query], rows)
        expected = np.flatnonzero(shared & (distances >= 0.5) & (distances <= 1))
        assert hits.of(query)[0].tolist() == sorted(expected, key=lambda row: -distances[row])
        assert hits.examined[query] == shared.sum() < 2400


def test_refusals():
    query, segment = decoys_and_one_hit("euclidean")
    with pytest.raises(InvalidInputError, match="larger `max_distance`"):
        search([segment.build(Lsh(RADIUS))], query, Query(method="lsh", band=Band(0, 2 * RADIUS)))
    with pytest.raises(MemoryBudgetError, match=r"would take about \d+ MiB.*`compact`"):
        segment.build(Lsh(RADIUS, projections=500), task=Task(memory_budget=10**6))


@pytest.mark.parametrize("is_built", [False, True])
def test_rows_without_tables_give_the_first_hits_and_do_not_claim_the_best(is_built):
    segment = Segment.of([[3], [2], [1]])
    segments = [segment.build() if is_built else segment]
    hits = search(segments, [[0]], Query("nearest", 1, "lsh", band=Band(0, 5)))
    assert (hits.counts[0], hits.exact[0]) == (1, False)
