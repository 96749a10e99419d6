"""A million vectors in a real server: time, memory and restart, against fixed allowances."""

import statistics
import tempfile
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks import datasets
from benchmarks.harness import Row, duration, seconds
from benchmarks.memory import Gauge
from benchmarks.server import serving
from nearfar import Client

DIM, STARTS = 128, 5


class Run(NamedTuple):
    upload: float
    build: float
    resident: int
    peak: int
    restart: float


def allowance(work: str, taken: float, allowed: float) -> Row:
    limit = f"an allowance of {duration(allowed)}"
    return Row(work, duration(taken), limit, taken / allowed, 1, at_most=True)


def share(work: str, size: int, data: int, target: float) -> Row:
    ours, peer = f"{size / 2**20:,.0f} MiB", f"the float32 data, {data / 2**20:,.0f} MiB"
    return Row(work, ours, peer, size / data, target, at_most=True)


def time_to_ready(starts: int, folder: str | None = None, **environment: str) -> float:
    def once() -> float:
        with serving(folder, **environment) as server:
            return server.start_seconds

    return statistics.median(once() for _ in range(starts))


def measure(rows: datasets.Matrix) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        with serving(folder) as server, Client(server.url) as client:
            memory, index = Gauge(server.pid), client.create_index("large", DIM)
            upload = seconds(partial(index.upsert, range(len(rows)), rows))
            build = seconds(lambda: index.build().wait())
            resident, peak = memory.now(), memory.peak()
        with serving(folder) as server, Client(server.url) as client:
            if client.index("large").describe().count != len(rows):
                raise RuntimeError("the restart lost items")
        return Run(upload, build, resident, peak, time_to_ready(STARTS, folder))


def p99_during(client: Client, job: Callable[[], object]) -> float:
    small = datasets.synthetic("clustered", 10_000, DIM)
    index = client.create_index("small", DIM, methods={"ordering": {}})
    index.upsert(range(len(small.rows)), small.rows)
    index.build().wait()
    worker, times = threading.Thread(target=job), []
    worker.start()
    while worker.is_alive():
        times.append(seconds(partial(index.furthest, small.queries[0], method="ordering")))
    return float(np.quantile(times, 0.99))


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache:
        for state, starts, allowed in (("an empty", 1, 60), ("a warm", STARTS, 3)):
            taken = time_to_ready(starts, NUMBA_CACHE_DIR=cache)
            yield allowance(f"Start with {state} compile cache", taken, allowed)
    rows = datasets.synthetic("clustered", 1_000_000, DIM).rows
    small, large = measure(rows[:100_000]), measure(rows)
    yield allowance("Upload 10⁶ × 128 through the SDK, durably", large.upload, 15)
    yield allowance("Build it", large.build, 30)
    yield share("Resident memory above idle, once built", large.resident, rows.nbytes, 1.6)
    yield share("The same, at its peak", large.peak, rows.nbytes, 2.5)
    yield allowance("Restart with it, to ready", large.restart, 5)
    times = duration(large.build), f"10⁵ items, {duration(small.build)}"
    yield Row("Build time at 10⁶ items", *times, large.build / small.build, 13, at_most=True)
    sizes = f"{large.resident / 2**20:,.0f} MiB", f"10⁵ items, {small.resident / 2**20:,.0f} MiB"
    yield Row("Memory at 10⁶ items", *sizes, large.resident / small.resident, 11, at_most=True)
    with serving() as server, Client(server.url) as client:
        index = client.create_index("large", DIM)
        index.upsert(range(len(rows)), rows)
        p99 = p99_during(client, lambda: index.build({"ordering": {}}).wait())
        yield allowance("p99 of a cheap query during a build", p99, 0.02)
        sets = datasets.trigrams()
        client.create_sets("sets").upsert(range(len(sets)), sets)
        p99 = p99_during(client, lambda: client.join("sets", threshold=0.4).wait())
        yield allowance("p99 of a cheap query during a join", p99, 0.02)
