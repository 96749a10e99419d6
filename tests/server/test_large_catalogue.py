"""Requests on an index so large that conditions and boosts are evaluated for single rows."""

import threading

import numpy as np
import pytest

from nearfar_engine.sources.ivf import ranges
from nearfar_engine.sources.scope import Scope
from tests import brute_recommend

COUNT, DIM = 150_000, 8
SHARES = (0.0001, 0.01, 0.3, 1)
WEIGHTS = (0, 1e-9, 0.002, -0.05, 1e6)


class Catalogue:
    """An index with a heavy-tailed `sales`, and its attributes as arrays."""

    def __init__(self, client, metric):
        self.metric, self.rng = metric, np.random.default_rng(len(metric))
        self.vectors = self.rng.standard_normal((COUNT, DIM), np.float32)
        self.columns, self.alive = self.drawn(COUNT), np.ones(COUNT, bool)
        self.columns["east"] = (self.vectors[:, 0] > 0).astype(int)
        self.index = client.create_index(f"large-{metric}", DIM, metric)
        self.index.upsert(range(COUNT), self.vectors, as_items(self.columns))
        self.index.build().wait()

    def drawn(self, count):
        return {
            "rank": self.rng.permutation(COUNT)[:count],
            "sales": self.rng.pareto(1.2, count).round(2),
            "brand": np.minimum(self.rng.geometric(0.4, count), 9),
        }

    def change(self, count):
        """The first of the changed items sells more than any before."""
        ids, new = self.rng.choice(np.flatnonzero(self.alive), count, False), self.drawn(count)
        new["sales"][0] = 2 * self.columns["sales"].max()
        self.index.update(ids, as_items(new))
        for name, values in new.items():
            self.columns[name][ids] = values
        self.index.delete(gone := self.rng.choice(COUNT, 50))
        self.alive[gone] = False

    def check(self, like, where, allowed, weight, most=None, **asked):
        exclude = self.rng.choice(COUNT, 200)
        rules = {"boost": {"sales": weight} if weight else None, "caps": most and {"brand": most}}
        examples = [{"vector": one} for one in like]
        found = self.index.recommend(examples, where=where, exclude=exclude, **rules, **asked)
        allowed = allowed & self.alive
        allowed[exclude] = False
        rows, brands = np.flatnonzero(allowed), self.columns["brand"][allowed]
        expected = brute_recommend.recommend(
            self.metric,
            self.vectors[rows],
            like,
            asked,
            True,
            weight * self.columns["sales"][rows],
            lambda row: [(brands[row], most)] if most else [],
        )
        hits = [(hit.id, hit.distance, hit.score) for hit in found.hits]
        assert hits == [(rows[row], d, score) for row, d, score, _ in expected], (where, weight)
        assert found.exact


def as_items(columns):
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


@pytest.fixture(scope="module", params=["dot", "euclidean"])
def catalogue(client, request):
    made = Catalogue(client, request.param)
    yield made
    made.index.drop()


def test_every_share_and_every_weight_equal_brute_force_after_updates(catalogue):
    rng = catalogue.rng
    # The first ranges are taken before any update. The last update rewrites the first layer.
    for changed in (3, 2000, 40, COUNT // 5):
        for share in SHARES:
            for weight in WEIGHTS:
                where = {"rank": {"lt": share * COUNT}}
                allowed = catalogue.columns["rank"] < share * COUNT
                like = rng.standard_normal((rng.choice([1, 1, 3]), DIM), np.float32)
                asked = {"combine": "any", "order": str(rng.choice(["nearest", "furthest"]))}
                catalogue.check(like, where, allowed, weight, [None, 2][rng.integers(2)], **asked)
        catalogue.change(changed)
    catalogue.check(like, None, True, WEIGHTS[-1])


@pytest.mark.one_worker
def test_all_rows_are_tested_only_where_that_is_cheaper(catalogue, monkeypatch):
    masks, mask = [], Scope.mask
    monkeypatch.setattr(Scope, "mask", lambda *both: masks.append(1) or mask(*both))
    columns, west = catalogue.columns, -4 * np.eye(1, DIM, dtype=np.float32)
    for where, allowed, is_masked in [
        ({"rank": {"lt": COUNT // 2}}, columns["rank"] < COUNT // 2, False),
        ({"rank": {"lt": COUNT // 1000}}, columns["rank"] < COUNT // 1000, True),
        # Half of the rows qualify, but none of those that the search reaches first.
        ({"east": 1}, columns["east"] == 1, True),
    ]:
        catalogue.check(west, where, allowed, 0.002)
        assert bool(masks) == is_masked
        masks.clear()
    where = {"rank": {"lt": COUNT // 10}}
    found = catalogue.index.nearest(west[0], k=99, where=where, only=range(100))
    expected = np.flatnonzero((catalogue.alive & (columns["rank"] < COUNT // 10))[:100])
    assert (sorted(found.ids), masks) == (expected.tolist(), [])


def test_each_query_sees_the_best_seller_that_was_written_before_it(catalogue):
    """Other queries widen the same ranges meanwhile."""
    index, like, stop = catalogue.index, [{"vector": [1] * DIM}], threading.Event()

    def ask():
        return index.recommend(like, k=1, boost={"trend": 1e6}).ids

    def keep_asking():
        while not stop.is_set():
            ask()

    items = np.flatnonzero(catalogue.alive)[::4000].tolist()
    index.update(items[:1], set={"trend": 0})
    (reader := threading.Thread(target=keep_asking)).start()
    try:
        for trend, item in enumerate(items, 1):
            index.update([item], set={"trend": trend})
            assert ask() == [item]
    finally:
        stop.set()
        reader.join()


def test_an_empty_batch_with_a_condition_has_no_results(catalogue, http):
    body = {"ids": [], "where": {"east": 1}, "exclude": [1]}
    reply = http.post(f"/v1/indexes/{catalogue.index.name}/nearest/batch", json=body)
    assert reply.json()["results"] == []


@pytest.mark.one_worker
def test_many_terms_are_read_once(catalogue, monkeypatch):
    reads, numbers_of = [], ranges.numbers_of
    monkeypatch.setattr(ranges, "numbers_of", lambda *both: reads.append(1) or numbers_of(*both))
    boost = {f"term {n}": 1 for n in range(20)}
    catalogue.index.update([int(catalogue.alive.argmax())], set=boost)
    for is_first in (True, False):
        found = catalogue.index.recommend([{"vector": [0.1] * DIM}], k=1, boost=boost)
        assert (found.ids, bool(reads)) == ([catalogue.alive.argmax()], is_first)
        reads.clear()
