"""Ten minutes of mixed load on a real server: any error, and whether memory stays flat."""

import statistics
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.harness import Row
from benchmarks.memory import Gauge
from benchmarks.server import serving
from nearfar import Client, NearfarError

SECONDS, CLIENTS, ITEMS, DIM = 600, 32, 50_000, 64

Action = Callable[[np.random.Generator], object]


def actions(client: Client) -> dict[Action, float]:
    """Each with its weight. Writes reuse ids, so the data stays the same size."""
    embedder, rng = client.create_embedder("embedder", 256, DIM), np.random.default_rng(0)
    index = client.create_index("index", DIM, methods={"ordering": {}})
    index.upsert(range(ITEMS), rng.random((ITEMS, DIM)), [{"shop": n % 9} for n in range(ITEMS)])
    sets = client.create_sets("sets")
    sets.upsert(range(ITEMS), rng.integers(2000, size=(ITEMS, 8)))
    seen = client.create_filter("filter", bits=64, radius=3, capacity=10**6)

    def ids(rng: np.random.Generator) -> np.ndarray:
        return rng.integers(ITEMS, size=50)

    return {
        lambda rng: index.furthest(rng.random(DIM), method="ordering"): 30,
        lambda rng: index.nearest(rng.random(DIM), where={"shop": 3}, exclude=ids(rng)): 15,
        lambda rng: index.annulus(rng.random(DIM), r=3, w=1.1, order="any"): 15,
        lambda rng: sets.search(rng.integers(2000, size=8), threshold=0.2): 10,
        lambda rng: seen.check(rng.integers(2**63, size=20)): 10,
        lambda rng: embedder.embed(rng.random((4, 256))): 5,
        lambda rng: index.upsert(ids(rng), rng.random((50, DIM)), [{"shop": 3}] * 50): 6,
        lambda rng: index.delete(ids(rng)[:2]): 2,
        lambda rng: sets.upsert(ids(rng), rng.integers(2000, size=(50, 8))): 4,
        lambda rng: seen.add(rng.integers(2**63, size=2)): 2,
        lambda _rng: index.build().wait(): 0.02,
        lambda _rng: client.join("sets", threshold=0.4).wait().drop(): 0.02,
    }


def run() -> Iterator[Row]:
    with serving() as server, Client(server.url, retries=0) as client:
        gauge = Gauge(server.pid)
        weighted, deadline = actions(client), time.monotonic() + SECONDS
        choices, odds = list(weighted), np.array(list(weighted.values())) / sum(weighted.values())

        def work(seed: int) -> Counter[str]:
            rng, outcomes = np.random.default_rng(seed), Counter()
            with_odds = iter(lambda: choices[rng.choice(len(choices), p=odds)], None)
            while time.monotonic() < deadline:
                try:
                    next(with_odds)(rng)
                    outcomes["answered"] += 1
                except NearfarError as error:
                    outcomes[repr(error)] += 1
            return outcomes

        with ThreadPoolExecutor(CLIENTS) as clients:
            results, memory = clients.map(work, range(CLIENTS)), []
            while time.monotonic() < deadline:
                time.sleep(1)
                memory.append((gauge.idle + gauge.now()) / 2**20)
        outcomes = sum(results, Counter())
    total, answered = outcomes.total(), outcomes.pop("answered")
    errors = "; ".join(outcomes) or "no error"
    yield Row("Requests answered", f"{answered:,}", f"{total:,} sent", answered / total, 1, errors)
    early, late = statistics.median(memory[120:180]), statistics.median(memory[-60:])
    ours, peer = f"{late:,.0f} MiB", f"the third minute, {early:,.0f} MiB"
    yield Row("Resident memory in the last minute", ours, peer, late / early, 1.1, at_most=True)
