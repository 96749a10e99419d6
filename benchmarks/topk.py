"""Top-k joins of Complete Journey on one thread, preparation included."""

import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import faiss
import numpy as np
import similaripy
from scipy import sparse
from sparse_dot_topn import sp_matmul_topn

from benchmarks import datasets
from benchmarks.harness import Row, duration, race, seconds, speed_row
from benchmarks.join_memory import peak
from benchmarks.server import serving
from nearfar import Client
from nearfar_engine import Join, Joined, Sets, join_sets, join_vectors

K = 20
TOP_K = Join(measure="cosine", k=K)
CHECKED = 1000
FAISS_BLOCKS = ((4096, 1024), (1024, 256), (512, 256), (256, 512), (256, 1024))
"""The queries and the rows of each matrix product."""


def sets_of(matrix: sparse.csr_matrix) -> Sets:
    return Sets(matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64))


def products() -> sparse.csr_matrix:
    return datasets.purchases().T.tocsr()


def checked(joined: Joined, count: int, cosines_of: Callable[[np.ndarray], np.ndarray]) -> str:
    """The share of the true top k that a sample of rows got, in float64. Ties count either way."""
    rows = np.random.default_rng(0).choice(count, CHECKED, replace=False)
    cosines, (left, right, _) = cosines_of(rows), joined.pairs
    cosines[np.arange(CHECKED), rows] = -np.inf
    found = wanted = 0
    for row, own in zip(rows, cosines, strict=True):
        hits = right[slice(*left.searchsorted([row, row + 1]))]
        found += np.count_nonzero(own[hits] >= np.partition(own, -K)[-K] - 1e-12)
        wanted += min(K, np.count_nonzero(own > 0))
    return f"recall {found / wanted:.3f} on {CHECKED:,} products; {joined.pair_count:,} pairs"


def unit_rows(matrix: sparse.csr_matrix, dtype: type) -> sparse.csr_matrix:
    return sparse.diags(np.diff(matrix.indptr).astype(dtype) ** -0.5) @ matrix


def of_sets() -> Row:
    """The peers are asked for one more, since they count a product as its own neighbour."""
    matrix = products()
    ours, units = partial(join_sets, sets_of(matrix), None, TOP_K), unit_rows(matrix, np.float64)

    def by_sparse_dot_topn() -> object:
        rows = unit_rows(matrix, np.float32)
        return sp_matmul_topn(rows, rows.T.tocsr(), K + 1, n_threads=1)

    cosine = partial(similaripy.cosine, matrix, k=K + 1, num_threads=1, verbose=False)
    peers = {
        f"similaripy, `block_size={size}`": partial(cosine, block_size=size)
        for size in (0, None, 16_384)
    } | {"sparse_dot_topn": by_sparse_dot_topn}
    quality = checked(ours(), matrix.shape[0], lambda rows: (units[rows] @ units.T).toarray())
    return speed_row(f"Top {K} by cosine, products as sets", ours, peers, 1, 2.5, quality)


def of_vectors() -> Iterator[Row]:
    vectors = datasets.complete_journey().rows
    units = vectors / np.linalg.norm(vectors.astype(np.float64), axis=1, keepdims=True)
    flat, rows = faiss.IndexFlatIP(vectors.shape[1]), units.astype(np.float32)
    flat.add(rows)

    def by_faiss(blocks: tuple[int, int], queries: np.ndarray = rows) -> object:
        faiss.cvar.distance_compute_blas_query_bs = blocks[0]
        faiss.cvar.distance_compute_blas_database_bs = blocks[1]
        return flat.search(queries, K + 1)

    times = race(*(partial(by_faiss, blocks, rows[:4096]) for blocks in FAISS_BLOCKS), rounds=3)
    blocks = FAISS_BLOCKS[np.argmin(times)]
    ours = partial(join_vectors, vectors, None, TOP_K)
    own, theirs = race(ours, partial(by_faiss, blocks), rounds=5)
    peer = f"FAISS flat, blocks of {blocks[0]} × {blocks[1]}, {duration(theirs)}"
    quality = checked(ours(), len(vectors), lambda some: units[some] @ units.T)
    yield Row(
        f"Top {K} by cosine, products' vectors", duration(own), peer, theirs / own, 3, quality
    )

    ours, by_range = partial(join_vectors, vectors, None, Join(0.999, "cosine")), flat.range_search
    own, theirs = race(ours, partial(by_range, rows, 0.999), rounds=3)
    peer, quality = f"FAISS flat, {duration(theirs)}", f"{ours().pair_count:,} pairs"
    yield Row("All pairs of those at 0.999", duration(own), peer, theirs / own, None, quality)


def tenfold(baskets: sparse.csr_matrix) -> sparse.csr_matrix:
    """The baskets and nine variants of each, in which a fifth of the products are drawn anew."""
    more, rng = sparse.vstack([baskets] * 10, "csr"), np.random.default_rng(0)
    changed = baskets.nnz + np.flatnonzero(rng.random(9 * baskets.nnz) < 0.2)
    more.indices[changed] = rng.choice(baskets.indices, len(changed))
    return more


def with_bestseller(baskets: sparse.csr_matrix) -> sparse.csr_matrix:
    return sparse.hstack([baskets, np.ones((baskets.shape[0], 1), np.float32)], "csr")


def growth(work: str, large: Sets, small: Sets, base: str, target: float | None) -> Row:
    joins = (partial(join_sets, sets, None, TOP_K) for sets in (large, small))
    more, less = race(*joins, rounds=5)
    return Row(work, duration(more), f"{base}, {duration(less)}", more / less, target, at_most=True)


def scaling() -> Iterator[Row]:
    baskets = datasets.purchases()
    many, few = sets_of(tenfold(baskets).T.tocsr()), sets_of(products())
    yield growth("Products as sets, of ten times the baskets", many, few, "as they are", 13)
    every, tenth = sets_of(baskets), sets_of(baskets[::10])
    yield growth("Baskets as sets", every, tenth, "a tenth of them", None)
    crowded = sets_of(with_bestseller(baskets))
    yield growth("Baskets as sets, with a product in all", crowded, every, "without it", None)


def purchases_as_sets(of_products: bool, bestsellers: int) -> Sets:
    baskets = with_bestseller(datasets.purchases()) if bestsellers else datasets.purchases()
    return sets_of(baskets.T.tocsr() if of_products else baskets)


def memory() -> Iterator[Row]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as new:
        for what in ("products", "baskets"):
            make = partial(purchases_as_sets, what == "products")
            (without, _), (crowded, _) = (new.submit(peak, make, n, TOP_K).result() for n in (0, 1))
            sizes = f"{crowded / 2**20:,.0f} MiB", f"without it, {without / 2**20:,.0f} MiB"
            work = f"Peak memory, {what} as sets, with a product in every basket"
            yield Row(work, *sizes, crowded / without, None, at_most=True)


def over_http() -> Row:
    matrix = products()
    with serving() as server, Client(server.url) as client:
        client.create_sets("products").upsert(range(matrix.shape[0]), matrix)
        jobs = []
        (joining,) = race(
            lambda: jobs.append(client.join("products", k=K, measure="cosine").wait()), rounds=5
        )
        reading, alone = seconds(jobs[-1].arrays), jobs[-1].result["seconds"]
    quality = f"`arrays()` then takes {duration(reading)}"
    peer = f"the join within it, {duration(alone)}"
    work = "Products as sets: the job over HTTP, until its pairs are on disk"
    return Row(work, duration(joining), peer, joining / alone, None, quality, at_most=True)


def run() -> Iterator[Row]:
    yield of_sets()
    yield from of_vectors()
    yield from scaling()
    yield from memory()
    yield over_http()
