"""SIGKILL at random moments under mixed writes. `make crash-test` runs 200 rounds."""

import copy
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytest

from nearfar import ApiError, BusyError, Client, TransportError
from tests.effort import rounds
from tests.processes import server, worker_pids

IDS = 3000


class Writer:
    """`before` is what has been acknowledged, and `after` adds the write in flight."""

    def __init__(self, state):
        self.before = self.after = state

    def run(self, client, rng):
        try:
            while True:
                self.after = copy.copy(self.before)
                self.write(client, rng, self.after)
                self.before = self.after
        except TransportError:
            return
        except ApiError as error:
            if error.code != "not_ready":  # A worker says that when it finds the owner gone.
                raise

    def check(self, client):
        found = self.read(client)
        assert found == self.before or found == self.after, type(self).__name__
        self.before = self.after = found


class Items(Writer):
    """The state maps each id to the value in its vector or set, and that of an attribute."""

    def write(self, client, rng, state):
        ids, handle = (
            rng.integers(IDS, size=rng.choice([1, 20, 1500])).tolist(),
            self.handle(client),
        )
        values = rng.integers(1, 10**6, size=len(ids)).tolist()
        where = {"stock": {"lt": values[0] // 4}}
        chosen = [item for item, (_, stock) in state.items() if stock < values[0] // 4]
        match rng.choice(
            ["upsert"] * 4
            + ["update"] * 3
            + ["increment", "delete", "update where", "delete where"]
        ):
            case "upsert":
                state.update(zip(ids, zip(values, values, strict=True), strict=True))
                self.upsert(client, ids, values, [{"v": v, "stock": v} for v in values])
            case "update":
                pairs = zip(ids, values, strict=True)
                state.update({item: (state[item][0], v) for item, v in pairs if item in state})
                handle.update(ids, [{"stock": v} for v in values])
            case "increment":
                for item in filter(state.__contains__, ids):
                    state[item] = state[item][0], state[item][1] - 1
                handle.update(ids, increment={"stock": -1})
            case "delete":
                for item in ids:
                    state.pop(item, None)
                handle.delete(ids)
            case "update where" if state:
                state.update({item: (state[item][0], values[-1]) for item in chosen})
                handle.update(where=where, set={"stock": values[-1]})
            case "delete where" if state:
                for item in chosen:
                    del state[item]
                handle.delete(where=where)

    def state_of(self, items, contents):
        assert [row["v"] for row in items.attributes] == [row[0] for row in contents]
        pairs = zip(items.ids, items.attributes, strict=True)
        return {item: (row["v"], row["stock"]) for item, row in pairs}


class Vectors(Items):
    def handle(self, client):
        return client.index("index")

    def upsert(self, client, ids, values, attributes):
        self.handle(client).upsert(ids, np.outer(values, np.ones(48)), attributes)
        if values[0] % 4 == 0:
            self.handle(client).build().wait()

    def read(self, client):
        items = self.handle(client).get(range(IDS))
        hits = self.handle(client).furthest(np.zeros(48), k=IDS + 1, with_attributes=True).hits
        assert sorted(hit.id for hit in hits) == items.ids
        return self.state_of(items, items.vectors)


class Baskets(Items):
    def handle(self, client):
        return client.sets("sets")

    def upsert(self, client, ids, values, attributes):
        self.handle(client).upsert(ids, [[value, -value] for value in values], attributes)
        if values[0] % 8 == 0:
            client.join("sets", threshold=0.5).wait().drop()

    def read(self, client):
        items = self.handle(client).get(range(IDS))
        return self.state_of(items, items.sets)


class Histories(Writer):
    """The state maps each user to their newest five tokens, oldest first."""

    def write(self, client, rng, state):
        sets, size = client.sets("histories"), rng.choice([1, 20, 3000])
        ids, tokens = rng.integers(IDS, size=size).tolist(), rng.integers(12, size=size).tolist()
        kind = rng.choice(["add"] * 5 + ["remove", "remove", "delete", "build"])
        for item, token in zip(ids, tokens, strict=True):
            others = [other for other in state.get(item, []) if other != token]
            if kind == "add" or (kind == "remove" and item in state):
                state[item] = [*others, token][-5:] if kind == "add" else others
            elif kind == "delete":
                state.pop(item, None)
        if kind in ("add", "remove"):
            getattr(sets, kind)(ids, tokens)
        else:
            sets.delete(ids) if kind == "delete" else sets.build().wait()

    def read(self, client):
        items = client.sets("histories").get(range(IDS))
        return dict(zip(items.ids, items.sets, strict=True))


class Codes(Writer):
    """The state is a list with the number of codes, which are 0, 1, 2 and so on."""

    def write(self, client, rng, state):
        start = state[0]
        state[0] += int(rng.choice([1, 300]))
        client.filter("filter").add(range(start, state[0]))

    def read(self, client):
        count = client.filter("filter").describe().count
        probes = [*range(0, count, count // 2000 + 1), *range(max(count - 300, 0), count)]
        assert client.filter("filter").check([*probes, count]) == [True] * len(probes) + [False]
        return [count]


class Names(Writer):
    """Embedders come and go, and an alias switches between them."""

    def write(self, client, rng, state):
        name = f"e{rng.integers(1, 4)}"
        if name not in state:
            state[name] = int(rng.integers(1000))
            client.create_embedder(name, 8, 4, seed=state[name])
        elif rng.random() < 0.5 or state.get("alias") == name:
            state["alias"] = name
            client.set_alias("alias", name)
        else:
            del state[name]
            client.embedder(name).drop()

    def read(self, client):
        embedders = {facts.name: facts.seed for facts in client.list_embedders()}
        assert all(client.embedder(name).embed(np.ones((1, 8))).any() for name in embedders)
        return embedders | client.list_aliases()


def kill(running, rng):
    """Query workers go first, one at a time. The writers on the other worker carry on meanwhile."""
    pids = rng.permutation(list(worker_pids(running).values()))[: rng.integers(1, 3)]
    for pid in [*pids, running.process.pid]:
        time.sleep(rng.uniform(0.1, 1.2))
        os.kill(pid, signal.SIGKILL)


@pytest.mark.random_rounds
@pytest.mark.parametrize("workers", ["1", pytest.param("2", marks=pytest.mark.repeat)])
def test_nothing_acknowledged_is_lost_and_nothing_is_half_written(tmp_path, workers):
    kills = int(os.environ.get("CRASH_ROUNDS", rounds(2, 3)))
    writers, rng = (
        [Vectors({}), Baskets({}), Codes([0]), Names({}), Histories({})],
        np.random.default_rng(0),
    )
    for round_number in range(kills + 1):
        with (
            server(tmp_path, NEARFAR_WORKERS=workers) as running,
            Client(running.url, retries=0) as client,
        ):
            client.create_index("index", 48, methods={"ordering": {}})
            client.create_sets("sets")
            client.create_sets("histories", max_tokens=5)
            client.create_filter("filter", bits=32, radius=0, capacity=10**7)
            assert all(job.state in ("done", "failed") for job in client.list_jobs())
            assert {job.error["code"] for job in client.list_jobs() if job.error} <= {"interrupted"}
            for writer in writers:
                writer.check(client)
            if round_number < kills:
                with ThreadPoolExecutor(len(writers)) as threads:
                    writing = threads.map(Writer.run, writers, [client] * 5, rng.spawn(5))
                    kill(running, rng)
                    list(writing)
            assert "Unexpected error" not in running.log()
    assert writers[2].before[0] > 0


class Shopper:
    """One of many writers, who all add to the same histories and take from the same stock."""

    def __init__(self, number):
        self.number, self.bought, self.sent, self.sold, self.unsure = number, set(), 0, 0, 0

    def run(self, client):
        history, shop = client.sets("history"), client.index("shop")
        with suppress(TransportError, BusyError):
            while True:
                self.sent += 1
                history.add(self.sent % 3, token := f"{self.number}-{self.sent}")
                self.bought.add(token)
                self.unsure += 1
                shop.update([0], increment={"stock": -1, f"by {self.number}": 1})
                self.sold, self.unsure = self.sold + 1, 0
                if self.sent % 16 == self.number:
                    (history if self.number % 2 else shop).build()

    def check(self, tokens, attributes):
        """A write that was in flight at a kill has happened once, or not at all."""
        assert self.bought <= tokens
        sold = attributes.get(f"by {self.number}", 0)
        assert sold - self.sold in (0, self.unsure)
        self.sold, self.unsure = sold, 0


@pytest.mark.random_rounds
@pytest.mark.parametrize("workers", ["1", pytest.param("2", marks=pytest.mark.repeat)])
def test_sixteen_writers_lose_no_event_and_count_no_sale_twice(tmp_path, workers):
    kills = int(os.environ.get("CRASH_ROUNDS", rounds(2, 3)))
    shoppers, rng = [Shopper(number) for number in range(16)], np.random.default_rng(0)
    for round_number in range(kills + 1):
        with (
            server(tmp_path, NEARFAR_WORKERS=workers, NEARFAR_MAX_JOBS="1000") as running,
            Client(running.url, retries=0) as client,
        ):
            history, shop = client.create_sets("history"), client.create_index("shop", 1)
            if round_number == 0:
                shop.upsert([0], [[1]], [{"stock": 0}])
            (attributes,) = shop.get([0]).attributes
            tokens = {token for own in history.get(range(3)).sets for token in own}
            for shopper in shoppers:
                shopper.check(tokens, attributes)
            assert attributes["stock"] == -sum(shopper.sold for shopper in shoppers)
            if round_number < kills:
                with ThreadPoolExecutor(len(shoppers)) as threads:
                    shopping = threads.map(Shopper.run, shoppers, [client] * len(shoppers))
                    time.sleep(0.5)
                    kill(running, rng)
                    list(shopping)
            assert "Unexpected error" not in running.log()
    assert all(shopper.sold for shopper in shoppers)
