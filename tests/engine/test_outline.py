"""The two-bit search: its estimates against plain products, its hits against exact ones."""

from functools import cache

import numpy as np
import pytest

from nearfar_engine import Query, Segment, Task, search
from nearfar_engine.vectors.approximate.estimates import outline_bounds
from nearfar_engine.vectors.approximate.outline import draw_outline
from nearfar_engine.vectors.approximate.shortlist import Caps, search_outline
from nearfar_engine.vectors.core.topk import (
    FURTHEST,
    NEAREST,
    NO_MASK,
    SegmentView,
    new_topk,
    sort_hits,
)
from nearfar_engine.vectors.exact.queries import prepare_queries
from nearfar_engine.vectors.exact.turn import no_turn
from tests import brute
from tests.engine.test_recall import recall

SHAPES = [("euclidean", 70), ("cosine", 200), ("dot", 257)]


def texts(rng, count, dim):
    """Like text embeddings: clusters, and a spectrum that falls off slowly."""
    points = rng.standard_normal((50, dim))[rng.integers(50, size=count)]
    points += 2 * rng.standard_normal((count, dim))
    return (points * (np.arange(dim) + 10) ** -0.5 + 0.03).astype(np.float32)


@cache
def outlined(metric, dim):
    rng = np.random.default_rng(dim)
    queries, rows = np.split(texts(rng, 1523, dim), [20])
    partition = Segment.of(rows, metric).build().scanner.partition
    return queries, rows, partition, draw_outline(partition, rows, rng, Task())


def errors_and_widths(metric, queries, rows, partition, outline):
    """For each stage; errors are in margins."""
    slots = np.flatnonzero(outline.rows >= 0)
    assert sorted(outline.rows[slots]) == list(range(len(rows)))
    distances = np.stack([brute.distances(metric, q, rows[outline.rows[slots]]) for q in queries])
    scores, centres, widths = outline_bounds(
        partition,
        outline,
        prepare_queries(partition, no_turn(partition), queries),
        np.tile(slots, (len(queries), 1)),
        distances,
    )
    dim = rows.shape[1]
    errors = np.sqrt(np.mean(((centres - scores) / widths) ** 2, axis=(1, 2)) * dim)
    stages = 3 if dim > 192 else 2
    return errors[:stages], widths.mean(axis=(1, 2))[:stages]


@pytest.mark.parametrize(("metric", "dim"), SHAPES)
def test_each_stage_errs_by_about_its_margin(metric, dim):
    errors, widths = errors_and_widths(metric, *outlined(metric, dim))
    assert ((errors > 0.7) & (errors < 1.4)).all()
    assert (np.diff(widths) < 0).all()


def test_a_block_whose_biases_lie_too_far_apart_widens_its_margins(monkeypatch):
    queries, rows, partition, usual = outlined("euclidean", 70)
    monkeypatch.setattr("nearfar_engine.vectors.approximate.outline._GRAINS_A_DEVIATION", 2**14)
    outline = draw_outline(partition, rows, np.random.default_rng(0), Task())
    assert (outline.spreads > 2 * usual.spreads).any()
    assert (errors_and_widths("euclidean", queries, rows, partition, outline)[0] < 1.4).all()


@pytest.mark.parametrize(("metric", "dim"), SHAPES)
@pytest.mark.parametrize(("k", "share"), [(1, 1), (10, 0.3), (400, 1), (40, 0.01)])
def test_with_caps_of_one_it_equals_brute_force(metric, dim, k, share):
    queries, rows, partition, outline = outlined(metric, dim)
    outline = outline._replace(axes=outline.axes._replace(usual=2.0))
    allowed = np.random.default_rng(k).random(len(rows)) < share
    view = SegmentView(partition.transform.metric, rows, NO_MASK if share == 1 else allowed, 0)
    for params in (NEAREST, FURTHEST):
        topk = new_topk(queries, k)
        search_outline(partition, outline, Caps(1.0, 1.0, 1.0), topk, params, view)
        sort_hits(topk, params.sign)
        for query, found, count in zip(queries, topk.rows, topk.states["count"], strict=True):
            order = np.argsort(params.sign * brute.distances(metric, query, rows))
            assert found[:count].tolist() == order[allowed[order]][:k].tolist()


@pytest.mark.parametrize("seed", range(6))
def test_recall_holds_for_usual_and_strange_queries(seed):
    rng, (metric, _), dim = np.random.default_rng(seed), SHAPES[seed % 3], 224
    usual, rows = np.split(texts(rng, 6300, dim), [300])
    segments = [Segment.of(rows, metric).build(seed=seed)]
    assert segments[0].scanner.tuning.outline is not None
    strange = rng.standard_normal(usual.shape) * usual.std()
    for queries in (usual, strange):
        for order in ("nearest", "furthest"):
            query = Query(order, recall=0.9)
            found = search(segments, queries, query)
            assert recall(found, search(segments, queries, Query(order))) >= 0.9
            assert (search(segments, queries[7:8], query).rows == found.rows[7]).all()


@pytest.mark.parametrize("kind", ["copies", "outlier", "tiny", "huge", "sparse"])
def test_awkward_rows_and_far_queries_still_get_full_answers(kind):
    rng = np.random.default_rng(0)
    rows = texts(rng, 4200, 192) * {"tiny": 1e-30, "huge": 1e30}.get(kind, 1)
    if kind == "copies":
        rows[5:] = rows[5]
    if kind == "outlier":
        rows[0] *= 1e12
    if kind == "sparse":
        rows *= rng.random(rows.shape) < 0.02
    segments = [Segment.of(rows).build()]
    queries = np.vstack([rows[:100], np.zeros(192), np.full(192, 1e37)])
    for order in ("nearest", "furthest"):
        found = search(segments, queries, Query(order, recall=0.9))
        truth = search(segments, queries, Query(order))
        assert (found.counts == 10).all()
        assert all(len(set(hits)) == 10 for hits in found.rows.tolist())
        worse = (found.distances - truth.distances[:, -1:]) * Query(order).params.sign > 0
        assert worse.mean() <= 0.1
