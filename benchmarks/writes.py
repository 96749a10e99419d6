"""Small durable writes: beside Redis, in large sets, under queries, and at a restart."""

import statistics
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import cycle

import numpy as np

from benchmarks import redis_peer
from benchmarks.harness import Row, duration
from benchmarks.load import cpu_seconds, send, writing
from benchmarks.server import Server, serving
from benchmarks.serving import Shop, complete_journey, in_turns
from nearfar import Client, Index, SetCollection

ROUNDS, SECONDS = 5, 6
USERS, HISTORY, CALLERS, BULK, STEADY = 100_000, 20, 16, 1000, 1000
BUSY_SETS = 100


def settle(*handles: Index | SetCollection) -> None:
    """Wait until all that has been written is built, as it is once the writes pause."""
    while any(handle.describe().unbuilt for handle in handles):
        time.sleep(0.25)


def histories(client: Client, shop: Shop) -> SetCollection:
    sets, rng = client.create_sets("histories", max_tokens=200), np.random.default_rng(0)
    sets.upsert(range(USERS), rng.integers(len(shop.rows), size=(USERS, HISTORY)))
    sets.build().wait()
    return sets


def events(shop: Shop, requests: int, size: int, users: int = USERS) -> list[dict]:
    rng = np.random.default_rng(size)
    ids, tokens = (rng.integers(end, size=(requests, size)) for end in (users, len(shop.rows)))
    return [{"ids": one, "tokens": other} for one, other in zip(ids, tokens, strict=True)]


def against_redis(server: Server, sets: SetCollection, shop: Shop) -> Iterator[Row]:
    def rate(url: str, bodies: Sequence[dict], callers: int) -> float:
        sent = send(url, bodies, callers, SECONDS)
        settle(sets)
        return sent.rate

    adding, updating = (
        f"{server.url}/v1/{path}"
        for path in ("sets/histories/items/add", "indexes/shop/items/update")
    )
    single, ids = events(shop, 100_000, 1), np.random.default_rng(1).permutation(len(shop.rows))
    sales = [{"ids": [item], "increment": {"stock": -1}} for item in ids.tolist()]
    with redis_peer.durable_redis() as port:
        alone, its_alone, many, its_many, stock, bulk = in_turns(
            partial(rate, adding, single, 1),
            partial(redis_peer.zadd_rate, port, 1, USERS),
            partial(rate, adding, single, CALLERS),
            partial(redis_peer.zadd_rate, port, CALLERS, USERS),
            partial(rate, updating, sales, CALLERS),
            partial(rate, adding, events(shop, 2000, BULK), 4),
            rounds=ROUNDS,
        )
    for work, ours, theirs, target in (
        ("One event a request, one caller", alone, its_alone, 0.4),
        (f"The same, {CALLERS} callers", many, its_many, 0.15),
        (f"One stock update a request, {CALLERS} callers", stock, its_many, 0.15),
    ):
        peer = f"Redis `ZADD`, `appendfsync always`, {theirs:,.0f} a second"
        yield Row(work, f"{ours:,.0f} a second", peer, ours / theirs, target)
    work, peer = f"Events in requests of {BULK:,}", f"one a request, {many:,.0f} a second"
    yield Row(work, f"{BULK * bulk:,.0f} a second", peer, BULK * bulk / many, 20)


def in_large_sets(server: Server, client: Client) -> Row:
    """The events go to some of the sets, and give their tokens new times. So no set grows.

    The CPU includes the folding and the builds that the events cause, up to the last.
    """

    def measure(sets: SetCollection, bodies: list[dict]) -> float:
        before = cpu_seconds(server.pid)
        sent = send(f"{server.url}/v1/sets/{sets.name}/items/add", bodies, CALLERS, SECONDS)
        settle(sets)
        return (cpu_seconds(server.pid) - before) / sent.requests

    rng, measures = np.random.default_rng(2), []
    for name, count, size in (("large", 10**6, 10_000), ("small", 1000, 10)):
        sets = client.create_sets(name)
        sets.upsert(range(BUSY_SETS), [range(size)] * BUSY_SETS)
        sets.upsert(range(BUSY_SETS, count), rng.integers(10**5, size=(count - BUSY_SETS, 10)))
        sets.build().wait()
        pairs = rng.integers([BUSY_SETS, size], size=(50_000, 2)).tolist()
        bodies = [{"ids": [item], "tokens": [token]} for item, token in pairs]
        measures.append(partial(measure, sets, bodies))
    large, small = in_turns(*measures, rounds=ROUNDS)
    client.sets("large").drop()
    work = "Server CPU for an event in a set of 10,000 tokens, among a million sets"
    peer = f"in a set of 10 among 1,000, {duration(small)}"
    return Row(work, duration(large), peer, large / small, 2, at_most=True)


def beside_events(server: Server, sets: SetCollection, shop: Shop) -> Row:
    """The events go to the histories that the requests refer to."""
    url, laps, bodies = f"{server.url}/v1/indexes/shop/recommend", [], []
    for user, full in enumerate(shop.full):
        history = {"sets": sets.name, "id": user}
        rules = {"where": full["where"], "with_attributes": True}
        bodies.append({"like": history | {"last": HISTORY}, "exclude": history} | rules)
    clicks = cycle(events(shop, 100_000, 1, len(bodies)))
    for _ in range(ROUNDS):
        calm = send(url, bodies, seconds=SECONDS // 2).rate
        with writing(f"{server.url}/v1/sets/{sets.name}/items/add", clicks, STEADY, callers=8):
            laps.append((send(url, bodies, seconds=SECONDS).rate, calm))
        settle(sets)
    ours, calm = map(statistics.median, zip(*laps, strict=True))
    work = f"Full requests that refer to a history, beside {STEADY:,} events a second"
    return Row(
        work, f"{ours:,.0f} a second", f"with no writes, {calm:,.0f} a second", ours / calm, 0.6
    )


def restart(shop: Shop) -> Row:
    def fill(folder: str, batch_size: int) -> None:
        with (
            serving(folder) as server,
            Client(server.url) as client,
            ThreadPoolExecutor(10) as pool,
        ):
            indexes = [client.create_index(f"shop-{n}", shop.rows.shape[1]) for n in range(10)]
            items = range(1000), shop.rows[:1000], shop.attributes[:1000]
            list(pool.map(lambda index: index.upsert(*items, batch_size=batch_size), indexes))
            time.sleep(5)

    def start(folder: str) -> float:
        with serving(folder) as server:
            return cpu_seconds(server.pid)

    with tempfile.TemporaryDirectory() as singly, tempfile.TemporaryDirectory() as in_bulk:
        fill(singly, 1)
        fill(in_bulk, 1000)
        ours, bulk = in_turns(partial(start, singly), partial(start, in_bulk), rounds=ROUNDS)
    work = "CPU for a restart with ten indexes of 1,000 items, written one at a time"
    return Row(
        work, duration(ours), f"written in bulk, {duration(bulk)}", ours / bulk, 1.3, at_most=True
    )


def run() -> Iterator[Row]:
    shop = complete_journey()
    with serving() as server, Client(server.url) as client:
        shop.load(client, "shop")
        sets = histories(client, shop)
        steady = beside_events(server, sets, shop)  # Before the stock and the histories change.
        yield from against_redis(server, sets, shop)
        yield in_large_sets(server, client)
        yield steady
    yield restart(shop)
