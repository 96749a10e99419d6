"""Filters on one thread, beside FAISS' binary indexes."""

import csv
import time
from collections.abc import Callable, Iterator
from functools import partial

import faiss
import numpy as np

from benchmarks import datasets
from benchmarks.harness import BATCH, QUERY_MODES, Row, duration, seconds, speed_row
from benchmarks.server import serving
from nearfar import Client
from nearfar_engine import FilterSpec, Signatures, Signer, Task, build_tables, check

COUNT = 1_000_000
MULTI_HASHES = {
    8: ((9, 28, 0), (9, 24, 0), (9, 20, 0), (5, 32, 1)),
    31: ((16, 16, 1), (11, 23, 2), (8, 32, 3)),
}
"""Tables, bits and flips. FAISS misses nothing while tables × (flips + 1) exceeds the radius."""


def random_codes(count: int, bits: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).integers(256, size=(count, bits // 8), dtype=np.uint8)


def checker(
    codes: np.ndarray, radius: int, tables: bool = True
) -> Callable[[np.ndarray], np.ndarray]:
    signer = Signer.of(FilterSpec(8 * codes.shape[1], radius, len(codes), scheme="raw"))
    stored = signer.sign(codes)
    run = Signatures(stored, build_tables(signer.shape, stored, Task()) if tables else None)
    return lambda queries: check(signer.shape, [run], signer.sign(queries))


def by_faiss(index: faiss.IndexBinary, radius: int, queries: np.ndarray) -> np.ndarray:
    return np.diff(index.range_search(queries, radius + 1)[0]) > 0


def against_faiss(radius: int, target: float | None) -> Iterator[Row]:
    codes, queries = random_codes(COUNT, 256, 0), random_codes(BATCH, 256, 1)
    indexes = {"FAISS binary flat": faiss.IndexBinaryFlat(256)}
    for tables, bits, flips in MULTI_HASHES[radius]:
        index = indexes[f"FAISS multi-hash {tables} × {bits}"] = faiss.IndexBinaryMultiHash(
            256, tables, bits
        )
        index.nflip = flips
    for index in indexes.values():
        index.add(codes)
    ours, peers = (
        checker(codes, radius),
        {name: partial(by_faiss, i, radius) for name, i in indexes.items()},
    )
    flips = (
        np.random.default_rng(2).random((BATCH, 256)).argsort(axis=1)
        < radius + np.arange(BATCH)[:, None] % 2
    )
    edge = codes[:BATCH] ^ np.packbits(flips, axis=1)
    agreeing = min(np.mean(ours(edge) == ask(edge)) for ask in peers.values())
    quality = f"{agreeing:.0%} agree at r and r + 1"
    for way, run in QUERY_MODES.items():
        others = {name: partial(run, ask, queries) for name, ask in peers.items()}
        work = f"10⁶ × 256 bits, r = {radius}, {way}"
        yield speed_row(work, partial(run, ours, queries), others, BATCH, target, quality)


def footprints() -> Iterator[Row]:
    kinds = [(256, {"radius": 8}, 80), (4096, {"radius": 8, "c": 4, "lookup": "scan"}, 24)]
    with serving() as server, Client(server.url) as client:
        for bits, options, allowed in kinds:
            seen = client.create_filter(f"f{bits}", bits=bits, capacity=COUNT, **options)
            seen.add(random_codes(COUNT, bits, 0))
            while (facts := seen.describe()).unbuilt > 1024:
                time.sleep(0.2)
            size = facts.memory_bytes / COUNT
            work = f"Memory, 10⁶ × {bits:,} bits, r = 8, `{facts.scheme}` by `{facts.lookup}`"
            quality = f"false positives ≤ {facts.false_positive_bound:.4f}"
            limit = f"an allowance of {allowed}; a code has {bits // 8}"
            yield Row(
                work, f"{size:.1f} bytes an item", limit, size / allowed, 1, quality, at_most=True
            )


def clustered(radius: int) -> Row:
    path = datasets.located("vpdq-frames/frames.csv", "get the vPDQ sample hashes")
    with path.open(newline="") as file:
        codes = np.array(
            [list(bytes.fromhex(row["pdq"])) for row in csv.DictReader(file)], np.uint8
        )
    stored, queries = codes[::2].copy(), codes[1::2].copy()
    truth = [np.bitwise_count(stored ^ query).sum(axis=1).min() <= radius for query in queries]
    tables, scan = checker(stored, radius), checker(stored, radius, tables=False)
    agreeing = np.mean((tables(queries) == truth) & (scan(queries) == truth))
    quality = f"{agreeing:.2%} agree with brute force; {np.mean(truth):.0%} are near"
    work, peers = (
        f"Tables on video hashes, r = {radius}, batch",
        {"our scan": partial(scan, queries)},
    )
    return speed_row(work, partial(tables, queries), peers, len(queries), 0.95, quality)


def run() -> Iterator[Row]:
    faiss.omp_set_num_threads(1)
    yield from against_faiss(8, 2)
    yield from against_faiss(31, 8)
    yield from map(clustered, (8, 31))
    yield from footprints()
    specs = [
        FilterSpec(2**20, radius, COUNT, c)
        for radius, c in ((900, 2), (10**5, 2), (4 * 10**5, 2.5))
    ]
    slowest = max(seconds(spec.shape) for spec in specs)
    yield Row(
        "Sizing at 2²⁰ bits", duration(slowest), "an allowance of 1 s", slowest, 1, at_most=True
    )
