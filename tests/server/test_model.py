"""Mixed writes, builds and restarts, against a dictionary."""

import tempfile

import numpy as np
import orjson
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from nearfar_engine import Query, Task
from nearfar_server.catalog.collection.building import build
from nearfar_server.catalog.registry import Catalog
from nearfar_server.catalog.resources.index import Index, IndexConfig
from nearfar_server.catalog.searching import Search
from nearfar_server.settings import Settings
from tests import brute

seeds, sizes = st.integers(0, 2**32), st.sampled_from([1, 5, 60, 600])


class IndexModel(RuleBasedStateMachine):
    @initialize(metric=st.sampled_from(brute.METRICS))
    def create(self, metric):
        self.folder, self.metric, self.items = tempfile.TemporaryDirectory(), metric, {}
        self.open()
        self.catalog.put(Index, "model", IndexConfig(dim=3, metric=metric))

    def open(self):
        self.catalog = Catalog(Settings(data_dir=self.folder.name, threads=2))
        self.catalog.load()
        self.catalog.start()

    def teardown(self):
        if hasattr(self, "catalog"):
            self.catalog.close()
            self.folder.cleanup()

    @property
    def index(self):
        return self.catalog.get(Index, "model")

    @rule(seed=seeds, size=sizes)
    def upsert(self, seed, size):
        rng = np.random.default_rng(seed)
        ids = [n if rng.random() < 0.5 else str(n) for n in rng.integers(900, size=size).tolist()]
        vectors, shops = rng.integers(1, 5, (size, 3)), rng.integers(3, size=size).tolist()
        for item in zip(ids, vectors, shops, strict=True):
            self.items.pop(str(item[0]), None)
            self.items[str(item[0])] = item
        columns = self.index.columns_of(ids, vectors, [{"shop": n} for n in shops])
        assert self.index.append(columns) == len(self.items)

    @rule(seed=seeds, size=sizes)
    def delete(self, seed, size):
        ids = np.random.default_rng(seed).integers(900, size=3 * size).tolist()
        assert self.index.remove(ids) == sum(bool(self.items.pop(str(n), None)) for n in ids)

    @rule(seed=seeds, interrupted=st.booleans())
    def build(self, seed, interrupted):
        writes = [self.upsert, self.delete] if interrupted else []

        def write_meanwhile(_share):
            if writes:
                writes.pop()(seed + len(writes), 60)

        lane, task = self.catalog.jobs.lane("build"), Task(advance=write_meanwhile)
        lane.submit(build, self.index, task).result()

    @rule()
    def restart(self):
        self.catalog.close()
        self.open()

    @invariant()
    def queries_agree(self):
        """The values are small integers, so ties abound and go to the earlier write."""
        assert self.index.describe()["count"] == len(self.items)
        vector = np.array([[1.0, 2.0, 4.0]])
        for order, sign, k, where in (("nearest", 1, 999, None), ("furthest", -1, 7, {"shop": 1})):
            chosen = [item for item in self.items.values() if not where or item[2] == 1]
            truth = brute.distances(self.metric, vector[0], [item[1] for item in chosen])
            expected = [chosen[row][0] for row in np.argsort(sign * truth, kind="stable")[:k]]
            (result,) = Search(self.index, vector, "vector", (), where).results(
                Query(order, k), False
            )
            assert [hit["id"] for hit in orjson.loads(orjson.dumps(result["hits"]))] == expected


TestIndexModel = IndexModel.TestCase
TestIndexModel.settings = settings(max_examples=30, stateful_step_count=20)
