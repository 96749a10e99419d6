"""A recommender's request over HTTP: beside a plain one, beside Qdrant, and under writes."""

import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count

import numpy as np

from benchmarks import datasets, qdrant_peer
from benchmarks.harness import Row, duration, seconds
from benchmarks.load import as_json, cpu_seconds, send, writing
from benchmarks.server import Server, serving
from nearfar import Client, Index

ROUNDS, CHECKED = 11, 100
WRITING_ROUNDS, WRITING_SECONDS = 5, 10
K, EXCLUDED, LONG_LIST = 10, 200, 10_000
DEPARTMENTS = ["GROCERY", "DRUG GM"]


@dataclass(frozen=True)
class Shop:
    name: str
    rows: np.ndarray
    attributes: Sequence[dict] | None
    users: np.ndarray

    def load(self, client: Client, name: str, metric: str = "dot") -> Index:
        index = client.create_index(name, self.rows.shape[1], metric)
        index.upsert(range(len(self.rows)), self.rows, self.attributes)
        index.build().wait()
        return index

    @cached_property
    def plain(self) -> list[dict]:
        return [{"vector": user, "k": K} for user in self.users]

    @cached_property
    def full(self) -> list[dict]:
        """Each user has seen their ten best items and 190 others, and has a price limit near 10."""
        rng, bodies = np.random.default_rng(0), []
        for body in self.plain:
            best = np.argpartition(self.rows @ body["vector"], -K)[-K:]
            seen = [*best.tolist(), *rng.integers(len(self.rows), size=EXCLUDED - K).tolist()]
            price = {"lt": round(rng.uniform(9.5, 10.5), 2)}
            where = {"department": {"in": DEPARTMENTS}, "stock": {"gt": 0}, "price": price}
            bodies.append(body | {"exclude": seen, "where": where, "with_attributes": True})
        return bodies

    @cached_property
    def prices_on_offer(self) -> np.ndarray:
        offered = (one["department"] in DEPARTMENTS and one["stock"] > 0 for one in self.attributes)
        return np.where(list(offered), [one["price"] for one in self.attributes], np.inf)

    def recall(self, answers: Sequence[Sequence[int]]) -> float:
        """Of the answers to the first full requests, against float64 brute force."""
        rows, right = self.rows.astype(np.float64), 0
        for body, ids in zip(self.full, answers, strict=False):
            is_allowed = self.prices_on_offer < body["where"]["price"]["lt"]
            is_allowed[body["exclude"]] = False
            scores = np.where(is_allowed, rows @ body["vector"], -np.inf)
            right += np.count_nonzero(scores[ids] >= np.partition(scores, -K)[-K])
        return right / (K * len(answers))

    def quality(self, index: Index) -> str:
        recall = self.recall([index.nearest(**body).ids for body in self.full[:CHECKED]])
        return f"recall {recall:.3f}; {np.mean(self.prices_on_offer < 10):.0%} of the items qualify"


def complete_journey() -> Shop:
    data = datasets.complete_journey()
    return Shop(data.name, data.rows, datasets.complete_journey_attributes(), data.queries)


def large_shops(shop: Shop, size: int) -> Iterator[Shop]:
    """Random products' attributes, with vectors of which a search reads many, and then few."""
    rng, clustered = np.random.default_rng(0), datasets.synthetic("clustered", size, 128)
    picks, others = rng.integers(len(shop.rows), size=(2, size)).tolist()
    attributes = [
        shop.attributes[pick] | {key: shop.attributes[other][key] for key in ("price", "stock")}
        for pick, other in zip(picks, others, strict=True)
    ]
    yield Shop(f"{size:,} {clustered.name} items", clustered.rows, attributes, clustered.queries)
    rows, noise = shop.rows[picks], rng.standard_normal((size, shop.rows.shape[1]), np.float32)
    rows += noise * np.linalg.norm(rows, axis=1, keepdims=True) / (3 * rows.shape[1] ** 0.5)
    yield Shop(f"{size:,} noisy copies of its items", rows, attributes, shop.users)


def in_turns(*measures: Callable[[], float], rounds: int = ROUNDS) -> list[float]:
    laps = [[measure() for measure in measures] for _ in range(rounds + 1)]
    return [statistics.median(figures) for figures in zip(*laps[1:], strict=True)]


def route(server: Server, index: Index, ending: str = "nearest") -> str:
    return f"{server.url}/v1/indexes/{index.name}/{ending}"


def cpu_of(
    server: Server, index: Index, bodies: Sequence[dict], ending: str = "nearest"
) -> Callable[[], float]:
    def measure() -> float:
        before, sent = (
            cpu_seconds(server.pid),
            send(route(server, index, ending), bodies, seconds=1),
        )
        return (cpu_seconds(server.pid) - before) / sent.requests

    return measure


def full_against_plain(server: Server, index: Index, shop: Shop) -> Row:
    full, plain = in_turns(cpu_of(server, index, shop.full), cpu_of(server, index, shop.plain))
    work, peer = f"Server CPU for a full request, {shop.name}", f"a plain one, {duration(plain)}"
    return Row(work, duration(full), peer, full / plain, 1.5, shop.quality(index), at_most=True)


def against_qdrant(server: Server, index: Index, shop: Shop) -> Iterator[Row]:
    def row(name: str, search: Callable, target: float | None) -> Row:
        ours, theirs = in_turns(
            lambda: send(route(server, index), shop.full, seconds=1).rate,
            lambda: CHECKED / seconds(search),
        )
        peer = f"Qdrant's engine without HTTP, {name}, {theirs:,.0f} a second"
        quality = f"the peer's recall {shop.recall(search()):.3f}"
        work = "Full requests on one connection"
        return Row(work, f"{ours:,.0f} a second", peer, ours / theirs, target, quality)

    with qdrant_peer.shard_of(shop.rows, shop.attributes) as shard:
        bodies = shop.full[:CHECKED]
        forms = [qdrant_peer.searching(shard, bodies, form, exact=True) for form in (False, True)]
        yield row("exact", min(forms, key=seconds), 6)
        for beam in (16, 32, 64, 128, 256, 512, 1024):
            search = qdrant_peer.searching(shard, bodies, negated=False, hnsw_ef=beam)
            if shop.recall(search()) >= 0.95:
                yield row(f"HNSW with `hnsw_ef={beam}`", search, None)
                break


def upserts(shop: Shop) -> Iterator[dict]:
    """Half of them replace an item, and half add one."""
    rng = np.random.default_rng(1)
    for first in count(len(shop.rows), 10):
        picks = rng.integers(len(shop.rows), size=20).tolist()
        vectors = shop.rows[picks] * rng.uniform(0.9, 1.1, (20, shop.rows.shape[1]))
        attributes = [shop.attributes[pick] for pick in picks]
        ids = [*picks[:10], *range(first, first + 10)]
        yield {"ids": ids, "vectors": vectors.astype(np.float32), "attributes": attributes}


def updates(shop: Shop) -> Iterator[dict]:
    """Each gives an item the price or the stock of another, so the share that qualifies stays."""
    rng = np.random.default_rng(2)
    while True:
        ids, others = rng.integers(len(shop.rows), size=(2, 100)).tolist()
        pairs = zip(["price", "stock"] * 50, others, strict=True)
        yield {"ids": ids, "attributes": [{key: shop.attributes[n][key]} for key, n in pairs]}


def under_writes(server: Server, client: Client, quiet: Index, shop: Shop) -> Iterator[Row]:
    """The writes go to a copy, so that the quiet index has no fresh or deleted rows."""
    for what, ending, bodies, rate in [
        ("300 items a second are upserted, 20", "items", upserts(shop), 15),
        ("2,000 attributes a second are updated, 100", "items/update", updates(shop), 20),
    ]:
        busy, laps = shop.load(client, "busy"), []
        for _ in range(WRITING_ROUNDS):
            calm = send(route(server, quiet), shop.full, seconds=WRITING_SECONDS // 2).rate
            with writing(route(server, busy, ending), bodies, rate):
                laps.append((send(route(server, busy), shop.full, 1, WRITING_SECONDS).rate, calm))
            time.sleep(2)  # A build that the writes have started is not to slow the quiet round.
        ours, calm = map(statistics.median, zip(*laps, strict=True))
        work, peer = f"The same while {what} at a time", f"with no writes, {calm:,.0f} a second"
        yield Row(work, f"{ours:,.0f} a second", peer, ours / calm, 0.7)
        busy.drop()


def long_lists(server: Server, client: Client, shop: Shop) -> Row:
    """Each item has a code of its own, so that every value of the lists is held."""
    rng, codes = np.random.default_rng(3), [{"code": row} for row in range(len(shop.rows))]
    index = Shop(shop.name, shop.rows, codes, shop.users).load(client, "codes")
    lists = [rng.choice(len(shop.rows), LONG_LIST, replace=False) for _ in range(64)]
    pairs = list(zip(shop.plain, lists, strict=False))
    by_value = [body | {"where": {"code": {"in": values}}} for body, values in pairs]
    by_id = [body | {"exclude": values} for body, values in pairs]
    ours, theirs = in_turns(cpu_of(server, index, by_value), cpu_of(server, index, by_id))
    work, peer = f"Server CPU for an `in` of {LONG_LIST:,} values", "an `exclude` of as many"
    return Row(
        work, duration(ours), f"{peer}, {duration(theirs)}", ours / theirs, 1.5, at_most=True
    )


def attribute_memory(client: Client, index: Index, shop: Shop) -> Row:
    bare = Shop(shop.name, shop.rows, None, shop.users).load(client, "bare")
    held = index.describe().memory_bytes - bare.describe().memory_bytes
    text, size = sum(len(as_json(one)) for one in shop.attributes), len(shop.rows)
    work, peer = (
        f"Memory for five attributes of {size:,} items",
        f"their JSON, {text / size:.0f} bytes",
    )
    return Row(work, f"{held / size:.0f} bytes an item", peer, held / text, None)


def run() -> Iterator[Row]:
    shop = complete_journey()
    with serving() as server, Client(server.url) as client:
        index = shop.load(client, "shop")
        yield full_against_plain(server, index, shop)
        yield from against_qdrant(server, index, shop)
        yield from under_writes(server, client, index, shop)
        yield long_lists(server, client, shop)
        for large in large_shops(shop, 10**6):
            index.drop()
            index = large.load(client, "large")
            yield full_against_plain(server, index, large)
        yield attribute_memory(client, index, large)
