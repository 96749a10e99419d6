"""The one furthest neighbour by `ordering`, on one thread, beside mlpack and FAISS."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

import faiss
import mlpack
import numpy as np

from benchmarks import datasets, faiss_peers, truth
from benchmarks.datasets import Dataset
from benchmarks.furthest import as_inner_product, distances, ours
from benchmarks.harness import Contender, Row, speed_row
from benchmarks.sweep import Found
from nearfar_engine import Query

MLPACK_SIZES = (5, 10)
"""Its numbers of tables and of projections: the default, and a more careful setting."""
FAISS_INDEXES = ("HNSW4", "HNSW8", "HNSW16", "IVF64,Flat", "IVF64,RaBitQfs,RFlat")
"""One rough answer is found fastest by small graphs, few cells and short codes."""
PQ_SIZES = {"WordNet": (24, 48, 96), "Fashion-MNIST": (157,)}
"""Numbers of sub-vectors, which must divide the dimension that FAISS is given."""


@cache
def for_faiss(data: Dataset) -> Dataset:
    index, queries = as_inner_product(data)
    return Dataset(f"{data.name}-furthest", index.reconstruct_n(0, index.ntotal), queries)


def by_mlpack(data: Dataset, size: int) -> tuple[float, dict[str, Contender]]:
    """Whichever of mlpack's methods finds the better mean ratio at this size, and that ratio."""
    rows, queries = data.rows.astype(np.float64), data.queries.astype(np.float64)

    def ask(model: object) -> np.ndarray:
        return mlpack.approx_kfn(input_model=model, query=queries, k=1)["neighbors"][:, 0]

    models = {
        name: mlpack.approx_kfn(
            reference=rows, algorithm=name, num_tables=size, num_projections=size
        )["output_model"]
        for name in ("ds", "qdafn")
    }
    ratio, name = min((truth.mean_ratio(distances(data), ask(m)), n) for n, m in models.items())
    return ratio, {f"mlpack `{name}` {size} × {size}": partial(ask, models[name])}


def by_faiss(data: Dataset, worst_ratio: float) -> dict[str, Contender]:
    """The sweep wants a quality that rises, so it gets the inverse of the mean ratio."""

    def quality(found: Found) -> float:
        return 1 / truth.mean_ratio(distances(data), found[1][:, 0])

    given = for_faiss(data)
    fast_scans = [f"IVF{n},PQ{m}x4fs,RFlat" for n in (32, 64, 128) for m in PQ_SIZES[data.name]]
    indexes = [*FAISS_INDEXES, *fast_scans]
    peers = faiss_peers.tuned(given, given.queries, 1, quality, 1 / worst_ratio, indexes)
    return {name: partial(ask, given.queries) for name, ask in peers.items()}


def top_one(data: Dataset, size: int, target: float) -> Row:
    """mlpack at this size sets the quality that the others must reach."""
    required, peers = by_mlpack(data, size)
    for candidates in range(1, len(data.rows)):
        answer = partial(
            ours, data, Query("furthest", 1, "ordering", candidates=candidates), data.queries
        )
        if (ratio := truth.mean_ratio(distances(data), answer()[:, 0])) <= required:
            break
    return speed_row(
        f"Furthest 1 by `ordering`, batch, {data.name}",
        answer,
        peers | by_faiss(data, required),
        len(data.queries),
        target,
        f"mean ratio {ratio:.4f} with {candidates} candidates; {required:.4f} is required",
    )


def run() -> Iterator[Row]:
    faiss.omp_set_num_threads(1)
    for data in (datasets.fashion(), datasets.wordnet()):
        for size in MLPACK_SIZES:
            yield replace(top_one(data, size, 5), group=data.name)
