"""Annulus queries on one thread, beside FAISS."""

from collections.abc import Callable, Iterator
from functools import cache, partial

import faiss
import numpy as np

from benchmarks import datasets, faiss_peers, truth
from benchmarks.datasets import Dataset, Matrix
from benchmarks.furthest import built, distances, flat_peers
from benchmarks.harness import BATCH, Row, duration, one_by_one, race, speed_row
from nearfar_engine import Band, Lsh, Query, Segment, search

K = 10
RANKS = (50, 250)
IVF_CELLS = (256, 512, 1024)
FETCHED = RANKS[0] + K
"""A nearest-neighbour index must fetch what is too near as well. It is told just how many."""


@cache
def bands(data: Dataset) -> list[Band]:
    """For each query, from its 50th nearest row to its 250th."""
    ranked = np.sort(distances(data), axis=1)
    return [Band(*edges) for edges in ranked[:, [rank - 1 for rank in RANKS]].tolist()]


def ours(data: Dataset, order: str, count: int, recall: float = 1) -> Callable[[], list]:
    asks = [Query(order, K, recall=recall, band=band) for band in bands(data)[:count]]
    segments, pairs = [built(data)], list(zip(data.queries[:, None], asks, strict=False))
    return lambda: [search(segments, query, ask) for query, ask in pairs]


def by_range(index: faiss.Index, data: Dataset, count: int) -> Callable[[], list]:
    """FAISS finds all within the outer radius, and what is too near is then dropped.

    The rows have unit length, so it can work on inner products.
    """
    edges = [(1 - b.max_distance**2 / 2, 1 - b.min_distance**2 / 2) for b in bands(data)[:count]]
    pairs = list(zip(data.queries[:, None], edges, strict=False))

    def ask(query: Matrix, least: float, most: float) -> np.ndarray:
        _, products, rows = index.range_search(query, least)
        return rows[products <= most]

    return lambda: [ask(query, *edge) for query, edge in pairs]


def band_recall(data: Dataset, reported: np.ndarray) -> float:
    """The share of each query's K nearest in the band that are among its `reported` rows."""
    keys = distances(data)[: len(reported)].copy()
    keys[keys < [[band.min_distance * (1 - 1e-9)] for band in bands(data)[: len(keys)]]] = np.inf
    # The edge row is in or out by the last bit of two different sums, so one more rank counts.
    worst = np.partition(keys, K, axis=1)[:, K : K + 1]
    right = (np.take_along_axis(keys, reported, axis=1) <= worst) & (reported >= 0)
    return float(np.mean(right.sum(axis=1).clip(max=K)) / K)


def share_full(data: Dataset, reported: np.ndarray) -> float:
    """The share of queries with K or more of their `reported` rows in the band."""
    edges = np.array([(band.min_distance, band.max_distance) for band in bands(data)])
    low, high = edges[: len(reported)].T[:, :, None]
    found = np.take_along_axis(distances(data)[: len(reported)], reported, axis=1)
    return float(np.mean(((low <= found) & (found <= high) & (reported >= 0)).sum(axis=1) >= K))


def by_neighbours(data: Dataset, quality: Callable[..., float], least: float) -> dict:
    """FAISS's approximate indexes, one query at a time. Dropping what is too near is not timed."""
    queries = data.queries[:BATCH]
    peers = faiss_peers.tuned(data, queries, FETCHED, lambda found: quality(data, found[1]), least)
    return {name: partial(one_by_one, ask, queries) for name, ask in peers.items()}


def nearest(data: Dataset, recall: float, peers: dict, count: int, target: float | None) -> Row:
    reported = np.concatenate([hits.rows for hits in ours(data, "nearest", BATCH, recall)()])
    label = "exact" if recall == 1 else f"recall {recall}"
    work = f"Nearest 10 in the band from rank 50 to 250, {label}, one query, {data.name}"
    quality = f"recall {band_recall(data, reported):.3f}"
    return speed_row(work, ours(data, "nearest", count, recall), peers, count, target, quality)


def exact(data: Dataset, count: int = 32) -> Row:
    index = faiss.IndexFlatIP(data.rows.shape[1])
    index.add(data.rows)
    return nearest(data, 1, flat_peers(by_range(index, data, count)), count, 4)


def first_found(data: Dataset) -> Row:
    peers = by_neighbours(data, share_full, 0.99)
    for cells in IVF_CELLS:
        index = faiss.clone_index(faiss_peers.built(data, f"IVF{cells},Flat"))
        index.nprobe, ask = 1, by_range(index, data, BATCH)
        while (full := np.mean([len(rows) >= K for rows in ask()])) < 0.99:
            index.nprobe += 1
        peers[f"FAISS `IVF{cells},Flat` by range, `nprobe={index.nprobe}` ({full:.3f})"] = ask
    answer = ours(data, "any", BATCH)
    quality = f"{np.mean([hits.counts[0] == K for hits in answer()]):.1%} full"
    return speed_row(
        f"Any 10 in that band, one query, {data.name}", answer, peers, BATCH, 1.5, quality
    )


def diversity(data: Dataset, count: int = 128) -> Row:
    def least_gap(order: str) -> float:
        chosen = [data.rows[hits.rows[0]] for hits in ours(data, order, count)()]
        return np.mean(
            [np.sort(truth.euclidean(rows, rows), axis=1)[:, 1].min() for rows in chosen]
        )

    spread, near = least_gap("diverse"), least_gap("nearest")
    work = f"Least distance between the 10 hits of `diverse`, {data.name}"
    return Row(work, f"{spread:.3f}", f"our `nearest`, {near:.3f}", spread / near, 1)


def planted(count: int, queries: int = 200, dim: int = 32) -> tuple[Matrix, Matrix]:
    """Each query has one row at distance 1. A fifth of all rows lie at 0.2 from a query, and the
    rest are scattered about 4 apart."""
    rng = np.random.default_rng(0)
    centres, rows = (rng.standard_normal((n, dim), np.float32) / 2 for n in (queries, count))
    close = rows[: count // 5]
    close /= np.linalg.norm(close, axis=1, keepdims=True)
    close[queries:] *= 0.2
    close += centres[np.arange(len(close)) % queries]
    return centres, rows


def growth(compact: bool, seeds: int = 3) -> Iterator[Row]:
    ask, first = Query("any", 1, "lsh", band=Band(0.6, 1.001)), None
    for count in (10**4, 10**6):
        queries, rows = planted(count)
        segment, found, examined = Segment.of(rows).build(), [], []
        for seed in range(seeds):
            hashed = segment.build(Lsh(1.001, compact=compact, max_tables=128), seed=seed)
            hits = search([hashed], queries, ask)
            found, examined = [*found, *hits.counts], [*examined, *hits.examined]
        time_taken = race(partial(search, [hashed], queries, ask))[0] / len(queries)
        tables = len(hashed.methods["lsh"].buckets.keys)
        work = np.mean(examined) + hashed.methods["lsh"].hashes.offsets.size
        if first is None:
            first = work
            continue
        yield Row(
            f"Work of `lsh`{', compact' * compact}, {count:,} planted points",
            f"{work:,.0f} distances and hashes, {duration(time_taken)}",
            f"linear growth from {first:,.0f} for 10,000",
            work / first / (count / 10**4),
            1,
            f"success {np.mean(found):.3f} with {tables} tables",
            at_most=True,
        )


def run() -> Iterator[Row]:
    faiss.omp_set_num_threads(1)
    wordnet = datasets.wordnet()
    yield exact(wordnet)
    yield nearest(wordnet, 0.9, by_neighbours(wordnet, band_recall, 0.9), BATCH, None)
    yield first_found(wordnet)
    yield diversity(wordnet)
    for compact in (False, True):
        yield from growth(compact)
