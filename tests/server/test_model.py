"""Mixed writes, builds and restarts, against a dictionary. A worker's replica must agree too."""

import tempfile
from contextlib import ExitStack, closing
from unittest.mock import patch

import numpy as np
import orjson
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from nearfar_engine import Query, Task
from nearfar_engine.searching import Deadline
from nearfar_server.catalog.attributes.changes import Change, Changes
from nearfar_server.catalog.attributes.deletions import delete_by_id, delete_where
from nearfar_server.catalog.attributes.selection import Selection
from nearfar_server.catalog.attributes.updates import update_by_id, update_where
from nearfar_server.catalog.browsing import count_items, list_items
from nearfar_server.catalog.collection import layers, merging
from nearfar_server.catalog.collection.building import build
from nearfar_server.catalog.collection.checkpoints import shorten_log
from nearfar_server.catalog.collection.erasure import erase
from nearfar_server.catalog.collection.upserts import upsert
from nearfar_server.catalog.query.search import Searcher
from nearfar_server.catalog.registry import Catalog
from nearfar_server.catalog.resources.index import Index, IndexConfig
from nearfar_server.errors import InvalidError
from nearfar_server.settings import Settings
from tests import brute, brute_where
from tests.effort import rounds
from tests.replicas import as_build, first_hits, replicated

seeds, sizes = st.integers(0, 2**32), st.sampled_from([1, 5, 60, 900])

pytestmark = pytest.mark.random_rounds
IDS, LIMITS = 1200, Settings()
CHANGES = [
    Change({"shop": 1}),
    Change({"tags": [1, "x"]}, frozenset(["shop"])),
    Change({"shop": 2.5}, frozenset(["tags", "size.width"])),
    Change({"size.width": 3}),
    Change({}, increment={"stock": 2}),
]
WHERES = [{"shop": 1}, {"tags": {"exists": True}}, {"$not": {"shop": {"lt": 2}}}]


class IndexModel(RuleBasedStateMachine):
    @initialize(metric=st.sampled_from(brute.METRICS), has_workers=st.booleans())
    def create(self, metric, has_workers):
        self.folder, self.metric, self.items = tempfile.TemporaryDirectory(), metric, {}
        self.has_workers, self.steps_unread = has_workers, 0
        # Layers and parts of so few rows would otherwise merge at once.
        self.patches = ExitStack()
        self.patches.enter_context(patch.object(layers, "_TINY", 2))
        self.patches.enter_context(patch.multiple(merging, _TINY_ROWS=8, _SMALL_ROWS=100))
        self.open()
        self.catalog.put(Index, "model", IndexConfig(dim=3, metric=metric))

    def open(self):
        self.opened, self.replica = ExitStack(), None
        if self.has_workers:
            self.catalog, self.replica = self.opened.enter_context(replicated(self.folder.name))
            return
        alone = Catalog(Settings(data_dir=self.folder.name, threads=2))
        self.catalog = self.opened.enter_context(closing(alone))
        self.catalog.load()
        self.catalog.start()

    def teardown(self):
        if hasattr(self, "catalog"):
            self.opened.close()
            self.patches.close()
            self.folder.cleanup()

    @property
    def index(self):
        return self.catalog.get(Index, "model")

    @rule(seed=seeds, size=sizes)
    def upsert(self, seed, size):
        rng = np.random.default_rng(seed)
        ids = [n if rng.random() < 0.5 else str(n) for n in rng.integers(IDS, size=size).tolist()]
        vectors, shops = rng.integers(1, 5, (size, 3)), rng.integers(3, size=size).tolist()
        attributes = [[{"shop": n}, {"shop": n}, None, {}][rng.integers(4)] for n in shops]
        for item, vector, given in zip(ids, vectors, attributes, strict=True):
            *_, old = self.items.pop(str(item), [{}])
            self.items[str(item)] = item, vector, old if given is None else given
        columns = self.index.columns_of(ids, vectors, attributes)
        assert upsert(self.index, columns) == len(self.items)

    @rule(seed=seeds, size=sizes)
    def delete(self, seed, size):
        ids = np.random.default_rng(seed).integers(IDS, size=3 * size).tolist()
        assert delete_by_id(self.index, ids).result()["deleted"] == sum(
            bool(self.items.pop(str(n), None)) for n in ids
        )

    def change(self, key, change, vector=None):
        item, old_vector, attributes = self.items[key] if vector is None else self.items.pop(key)
        attributes = brute_where.updated(attributes, *change)
        self.items[key] = item, old_vector if vector is None else vector, attributes

    @rule(seed=seeds, size=sizes, with_vectors=st.sampled_from([False, False, True]))
    def update(self, seed, size, with_vectors=False):
        rng = np.random.default_rng(seed)
        ids = rng.permutation(IDS)[:size].tolist()
        steps = {"stock": -1, "size.sold": 0.5} if rng.random() < 0.5 else {}
        picks = rng.integers(len(CHANGES), size=size)
        changes = [CHANGES[n]._replace(increment=steps) for n in picks]
        vectors = rng.integers(1, 5, (size, 3)).astype(np.float32) if with_vectors else None
        missing = [n for n in ids if str(n) not in self.items]
        for place, item in enumerate(ids):
            if str(item) in self.items:
                self.change(str(item), changes[place], vectors[place] if with_vectors else None)
        sets, unsets = [one.set for one in changes], [[*one.unset] for one in changes]
        given = Changes(Change({}, increment=steps), sets, unsets)
        reply = update_by_id(self.index, ids, given, vectors).result()
        assert reply == {"updated": size - len(missing), "missing": missing}

    @rule(where=st.sampled_from(WHERES), change=st.sampled_from([*CHANGES, None]))
    def update_or_delete_where(self, where, change):
        chosen, selection = self.chosen(where), Selection(LIMITS, where)
        try:
            held = [item[2] for item in self.items.values()]
            brute_where.check_write(held, where, change.set if change else {})
        except brute_where.RefusedError:
            with pytest.raises(InvalidError, match="no item has the attribute"):
                self.write_where(selection, change)
            return
        for key in [str(item[0]) for item in chosen]:
            self.change(key, change) if change else self.items.pop(key)
        assert self.write_where(selection, change) == len(chosen)

    def write_where(self, selection, change):
        if change:
            return update_where(self.index, selection, change).result()["updated"]
        return delete_where(self.index, selection).result()["deleted"]

    def chosen(self, where):
        return [item for item in self.items.values() if brute_where.holds(item[2], where or {})]

    @rule()
    def shorten_log(self):
        as_build(self.index, shorten_log)

    @rule(seed=seeds, interrupted=st.booleans(), job=st.sampled_from([build, erase]))
    def build(self, seed, interrupted, job):
        writes = [self.update, self.upsert, self.update, self.delete] if interrupted else []

        def write_meanwhile(_share):
            for _ in writes[:2]:
                writes.pop()(seed + len(writes), 60)

        as_build(self.index, job, Task(advance=write_meanwhile))

    @rule()
    def restart(self):
        self.opened.close()
        self.open()

    @precondition(lambda self: self.has_workers)
    @rule(steps=st.integers(2, 5))
    def let_the_replica_fall_behind(self, steps):
        self.steps_unread = steps

    @invariant()
    def answers_agree(self):
        indexes, self.steps_unread = [self.index], self.steps_unread - 1
        if self.replica and self.steps_unread < 0:
            self.replica.follow()
            indexes.append(self.replica.get(Index, "model"))
        for index in indexes:
            self.check_queries(index)
            self.check_listings_and_counts(index)

    def check_queries(self, index):
        """The values are small integers, so ties abound and go to the earlier write."""
        assert index.describe()["count"] == len(self.items)
        vector = np.array([[1.0, 2.0, 4.0]])
        for order, sign, k, where in (("nearest", 1, 999, None), ("furthest", -1, 7, {"shop": 1})):
            chosen = self.chosen(where)
            truth = brute.distances(self.metric, vector[0], [item[1] for item in chosen])
            expected = [chosen[row][0] for row in np.argsort(sign * truth, kind="stable")[:k]]
            results = Searcher(index, vector, "vector", Selection(LIMITS, where)).results(
                Query(order, k), False, Deadline()
            )
            assert [hit["id"] for hit in first_hits(results)] == expected

    def check_listings_and_counts(self, index):
        items = sorted(self.items.values(), key=lambda item: brute_where.id_order(item[0]))
        page = as_json(list_items(index, Selection(LIMITS), IDS, None, False))
        assert (page["ids"], page["attributes"]) == ([i[0] for i in items], [i[2] for i in items])
        groups = as_json(count_items(index.snapshot, Selection(LIMITS), "shop", 9))["groups"]
        counts = {brute_where.group_of(group["value"]): group["count"] for group in groups}
        assert counts == brute_where.counts(page["attributes"], "shop")


def as_json(reply):
    return orjson.loads(orjson.dumps(reply))


TestIndexModel = IndexModel.TestCase
TestIndexModel.settings = settings(max_examples=rounds(15, 30), stateful_step_count=20)
