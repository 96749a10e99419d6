"""Through HTTP: requests a second, a published ground truth, and probes beside a large body."""

import os
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator

import httpx
import numpy as np
import orjson

from benchmarks import datasets, truth
from benchmarks.harness import Row, duration, seconds
from benchmarks.load import send
from benchmarks.server import process, serving
from nearfar import Client

ROUNDS, CONNECTIONS = 5, 16


def throughput(client: Client, url: str) -> Row:
    data = datasets.synthetic("clustered", 100_000, 128)
    index = client.create_index("load", 128, methods={"ordering": {}})
    index.upsert(range(len(data.rows)), data.rows)
    index.build().wait()
    firsts = [result.ids[0] for result in index.furthest_batch(data.queries, method="ordering")]
    ratio = truth.mean_ratio(truth.euclidean(data.queries, data.rows), np.array(firsts))
    body = {"vector": data.queries[0].tolist(), "k": 10, "method": "ordering"}
    with process("-m", "benchmarks.conventional") as peer:
        routes = [f"{base}/v1/indexes/load/furthest" for base in (url, peer.url)]
        laps = [
            [send(route, [body], CONNECTIONS).rate for route in routes] for _ in range(ROUNDS + 1)
        ]
    ours, theirs = map(statistics.median, zip(*laps[1:], strict=True))
    return Row(
        f"HTTP, 128-d furthest 10 by `ordering`, {CONNECTIONS} connections",
        f"{ours:,.0f} a second",
        f"a usual FastAPI route that searches nothing, {theirs:,.0f} a second",
        ours / theirs,
        2,
        f"mean ratio {ratio:.4f}",
    )


def sift(client: Client) -> Row:
    data, published = datasets.siftsmall()
    index = client.create_index("sift", 128)
    index.upsert(range(len(data.rows)), data.rows)
    index.build().wait()
    found = np.array([index.nearest(query, k=100).ids for query in data.queries])
    distances = truth.euclidean(data.queries, data.rows)
    ours, theirs = (np.take_along_axis(distances, rows, axis=1) for rows in (found, published))
    return Row(
        "HTTP, nearest 100, SIFT10K",
        f"{np.sum(ours == theirs):,} ranks at the published distance",
        f"its ground truth, {theirs.size:,} ranks",
        float(np.mean(ours == theirs)),
        1,
        f"{np.mean(found == published):.2%} the same ids; the rest are ties",
    )


def probes_beside(url: str, what: str, route: str, body: object) -> Row:
    """The slowest health check while curl sends one large body, and the server stores it."""
    with tempfile.NamedTemporaryFile() as file, httpx.Client(base_url=url, timeout=60) as http:
        size, times = file.write(orjson.dumps(body, option=orjson.OPT_SERIALIZE_NUMPY)), []
        file.flush()
        command = ["curl", "-sSfo", os.devnull, "--data-binary", f"@{file.name}", url + route]
        with subprocess.Popen(command) as sending:
            while sending.poll() is None:
                times.append(seconds(lambda: http.get("/healthz")))
                time.sleep(0.005)
    if sending.returncode:
        raise RuntimeError(f"the upload of {what} failed")
    work = f"Slowest `/healthz` beside {size >> 20} MiB of {what} as JSON"
    return Row(work, duration(max(times)), "an allowance of 1 s", max(times), 1, at_most=True)


def large_bodies(client: Client, url: str) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    client.create_index("large", 128)
    vectors = {"ids": np.arange(36_000), "vectors": rng.standard_normal((36_000, 128))}
    yield probes_beside(url, "vectors", "/v1/indexes/large/items", vectors)
    client.index("large").drop()
    client.create_sets("large")
    sets = {"ids": np.arange(650_000), "sets": rng.integers(10**5, size=(650_000, 22))}
    yield probes_beside(url, "sets", "/v1/sets/large/items", sets)


def run() -> Iterator[Row]:
    with serving() as server, Client(server.url) as client:
        yield throughput(client, server.url)
        yield sift(client)
        yield from large_bodies(client, server.url)
