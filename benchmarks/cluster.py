"""A Dask cluster on one machine: an index past one worker's memory, a long join, and the toll."""

import statistics
import time
from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from benchmarks import datasets
from benchmarks.dask_processes import cluster
from benchmarks.harness import Row, duration, seconds
from benchmarks.memory import Gauge
from benchmarks.server import serving
from nearfar import Client, Index

DIM, WORKERS, LIMIT = 128, 5, 2 * 10**9
ROWS, STEP = 4_500_000, 250_000


def placed(index: Index) -> Index:
    index.build().wait()
    deadline = time.monotonic() + 180
    while index.describe().unplaced:
        if time.monotonic() > deadline:
            raise RuntimeError("the workers did not take the index")
        time.sleep(0.2)
    return index


def large_index() -> Iterator[Row]:
    data = datasets.synthetic("clustered", ROWS, DIM)
    with (
        cluster(WORKERS, str(LIMIT)) as dask,
        serving(NEARFAR_CLUSTER=dask.address) as server,
        Client(server.url) as client,
    ):
        memory, indexes = Gauge(server.pid), []
        for placement in ("cluster", "server"):
            index = client.create_index(placement, DIM, placement=placement)
            for start in range(0, ROWS, STEP):
                index.upsert(range(start, start + STEP), data.rows[start : start + STEP])
                index.build().wait()
            indexes.append(placed(index))
            if placement == "cluster":
                held, facts = memory.now(), index.describe()
        queries = data.queries[:50]
        same = np.mean([len({(*one.furthest(q).ids,) for one in indexes}) == 1 for q in queries])
        away, here = _medians(indexes, queries)
    size, quality = facts.cluster_bytes, f"{same:.0%} of answers equal those of one machine"
    work = f"An index of {ROWS:,} × {DIM} in {facts.segments} segments on {WORKERS} workers"
    limit = f"one worker's limit, {LIMIT / 1e6:,.0f} MB"
    yield Row(work, f"{size / 1e6:,.0f} MB", limit, size / LIMIT, 1, quality)
    whole = f"the index, {size / 1e6:,.0f} MB"
    yield Row("What the server holds of it", f"{held / 1e6:,.0f} MB", whole, held / size, None)
    yield Row(
        "Exact furthest 10 in it",
        duration(away),
        f"on the server, {duration(here)}",
        here / away,
        None,
    )


def _medians(indexes: list[Index], queries: datasets.Matrix) -> list[float]:
    laps = [[seconds(partial(index.furthest, query)) for index in indexes] for query in queries]
    return [statistics.median(times) for times in zip(*laps, strict=True)]


def fan_out() -> Row:
    """Each upload is too small to be merged into the one before it."""
    data, bounds = datasets.synthetic("clustered", 13_000, DIM), (0, 10_000, 12_500)
    with (
        cluster(2) as dask,
        serving(NEARFAR_CLUSTER=dask.address) as server,
        Client(server.url) as client,
    ):
        indexes = [client.create_index(name, DIM, placement=name) for name in ("cluster", "server")]
        for index in indexes:
            for start, stop in pairwise(bounds):
                index.upsert(range(start, stop), data.rows[start:stop])
                placed(index)
        away, here = _medians(indexes, data.queries[:300])
    toll, quality = away - here, f"{duration(away)} against {duration(here)} on the server"
    peer = "an allowance of 25,000 µs"
    return Row(
        "Fan-out to two workers, a query", duration(toll), peer, toll / 0.025, 1, quality, True
    )


def long_join() -> Row:
    """Five copies of the trigram sets, each with another fifth of its tokens made its own."""
    sets = [
        [token + 10**6 * copy * (token % 5 == copy) for token in tokens]
        for copy in range(5)
        for tokens in datasets.trigrams()
    ]
    with (
        cluster(1, "8GB") as dask,
        serving(NEARFAR_CLUSTER=dask.address) as server,
        Client(server.url) as client,
    ):
        client.create_sets("warm").upsert(range(20_000), sets[:20_000])
        client.create_sets("sets").upsert(range(len(sets)), sets)
        results = []
        for more in (0, 1):
            dask.add_workers(more, memory="8GB")
            time.sleep(10)  # For the worker to load its kernels, and the server to end its build.
            client.join("warm", threshold=0.4).wait()
            results.append(client.join("sets", threshold=0.4).wait().result)
    one, two = (result["seconds"] for result in results)
    counts = " and ".join(f"{result['pairs']:,}" for result in results)
    work = f"Exact join at 0.4 of {len(sets):,} sets, two one-thread workers"
    return Row(
        work, duration(two), f"one worker, {duration(one)}", one / two, 1.5, f"{counts} pairs"
    )


def run() -> Iterator[Row]:
    yield fan_out()
    yield from large_index()
    yield long_join()
