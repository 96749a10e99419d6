"""Furthest neighbours on one thread, beside FAISS and NumPy."""

from collections.abc import Iterator
from functools import cache, partial

import faiss
import numpy as np

from benchmarks import datasets, faiss_peers, truth
from benchmarks.datasets import Dataset, Matrix
from benchmarks.harness import BATCH, QUERY_MODES, Contender, Row, one_by_one, speed_row
from nearfar_engine import Ordering, Query, Segment, search

K = 10


@cache
def built(data: Dataset) -> Segment:
    return Segment.of(data.rows).build(Ordering())


@cache
def distances(data: Dataset) -> truth.Distances:
    return truth.euclidean(data.queries, data.rows)


def ours(data: Dataset, query: Query, queries: Matrix) -> np.ndarray:
    return search([built(data)], queries, query).rows


def faiss_rows(index: faiss.Index, queries: Matrix) -> np.ndarray:
    return index.search(queries, K)[1]


def flat_peers(work: Contender) -> dict[str, Contender]:
    """FAISS's flat search by each of its two paths; which is faster depends on the batch."""

    def with_threshold(threshold: int) -> object:
        faiss.cvar.distance_compute_blas_threshold = threshold
        return work()

    paths = {"FAISS flat": 2**30, "FAISS flat by BLAS": 0}
    return {name: partial(with_threshold, threshold) for name, threshold in paths.items()}


def as_inner_product(data: Dataset) -> tuple[faiss.Index, Matrix]:
    """A flat index and queries for which the largest product is the largest distance."""
    rows, queries = data.rows, -data.queries
    if not data.has_unit_rows:
        squares = (rows**2).sum(axis=1, keepdims=True)
        rows = np.hstack([rows, squares / 2])
        queries = np.hstack([queries, np.ones((len(queries), 1), np.float32)])
    index = faiss.IndexFlatIP(rows.shape[1])
    index.add(rows)
    return index, queries


def exact_single(data: Dataset, target: float, count: int = 32) -> Row:
    index, negated = as_inner_product(data)
    answer = partial(ours, data, Query("furthest", K))
    found = np.concatenate(one_by_one(answer, data.queries))
    return speed_row(
        f"Exact furthest 10, one query, {data.name}",
        partial(one_by_one, answer, data.queries[:count]),
        flat_peers(partial(one_by_one, partial(faiss_rows, index), negated[:count])),
        count,
        target,
        f"recall {truth.recall(-distances(data), found):.3f}",
    )


def exact_batch(data: Dataset, target: float) -> Row:
    index, negated = as_inner_product(data)
    answer = partial(ours, data, Query("furthest", K), data.queries[:BATCH])
    products = np.empty((BATCH, len(data.rows)), np.float32)
    peers = {
        **flat_peers(partial(faiss_rows, index, negated[:BATCH])),
        "NumPy product alone": partial(np.matmul, data.queries[:BATCH], data.rows.T, out=products),
    }
    quality = f"recall {truth.recall(-distances(data)[:BATCH], answer()):.3f}"
    return speed_row(
        f"Exact furthest 10, batches of {BATCH}, {data.name}", answer, peers, BATCH, target, quality
    )


def approximate(data: Dataset, recall: float, target: float) -> Iterator[Row]:
    """The rows have unit length, so FAISS looks for the largest product with the negated query."""
    keys, queries = -distances(data)[:BATCH], data.queries[:BATCH]
    peers = faiss_peers.tuned(data, -queries, K, lambda found: truth.recall(keys, found[1]), recall)
    answer = partial(ours, data, Query("furthest", K, recall=recall))
    quality = f"recall {truth.recall(keys, answer(queries)):.3f}"
    for way, run in QUERY_MODES.items():
        work = f"Furthest 10 at recall {recall}, {way}, {data.name}"
        others = {name: partial(run, ask, -queries) for name, ask in peers.items()}
        yield speed_row(work, partial(run, answer, queries), others, BATCH, target, quality)


def run() -> Iterator[Row]:
    faiss.omp_set_num_threads(1)
    wordnet, fashion = datasets.wordnet(), datasets.fashion()
    yield exact_single(wordnet, 4)
    yield exact_single(fashion, 25)
    yield exact_batch(wordnet, 2.5)
    yield from approximate(wordnet, 0.95, 1.5)
