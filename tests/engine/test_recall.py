import numpy as np
import pytest

from nearfar_engine import Query, Segment, search
from tests import brute


def embeddings(rng, count, dim):
    centres = rng.standard_normal((200, dim))
    return centres[rng.integers(200, size=count)] + 1.2 * rng.standard_normal((count, dim))


def recall(found, truth):
    return np.mean([np.isin(a, b).mean() for a, b in zip(found.rows, truth.rows, strict=True)])


@pytest.mark.parametrize("metric", brute.METRICS)
@pytest.mark.parametrize(("seed", "dim"), [(0, 24), (1, 128), (2, 70)])
def test_requested_recall_is_met_on_held_out_queries(metric, seed, dim):
    queries, rows = np.split(embeddings(np.random.default_rng(seed), 8400, dim), [400])
    segments = [Segment.of(rows, metric).build(seed=seed)]
    for order in ("nearest", "furthest"):
        for k in (1, 10, 50):
            truth = search(segments, queries, Query(order, k))
            for wanted in (0.7, 0.9, 0.95):
                found = search(segments, queries, Query(order, k, recall=wanted))
                assert recall(found, truth) >= wanted
                assert (found.counts == k).all()
                assert wanted > 0.9 or not found.exact.any()


@pytest.mark.parametrize("share", [1, 0.5, 0.1])
def test_recall_holds_across_segments_and_under_masks(share):
    rng = np.random.default_rng(3)
    queries, *parts = np.split(embeddings(rng, 15_300, 96), [300, 10_300])
    segments = [Segment.of(part).build() for part in parts]
    masks = [rng.random(len(part)) < share for part in parts]
    for order in ("nearest", "furthest"):
        truth = search(segments, queries, Query(order), allowed=masks)
        assert (
            recall(search(segments, queries, Query(order, recall=0.9), allowed=masks), truth) >= 0.9
        )
