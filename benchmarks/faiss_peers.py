"""FAISS's approximate indexes, each at its fastest settings that reach a given quality."""

import re
from collections.abc import Callable, Sequence
from functools import cache, partial

import faiss

from benchmarks import datasets
from benchmarks.datasets import Dataset, Matrix
from benchmarks.sweep import RERANKED, Found, Peer, Search, choices, fastest, rising

INDEXES = (
    "PQ96x4fs,RFlat",
    "PQ128x4fs,RFlat",
    "PQ192x4fs,RFlat",
    "RaBitQfs,RFlat",
    "IVF256,PQ192x4fs,RFlat",
    "IVF1024,PQ96x4fs,RFlat",
    "IVF1024,PQ192x4fs,RFlat",
    "IVF1024,RaBitQfs,RFlat",
    "IVF1024,Flat",
    "HNSW16",
    "HNSW32",
    "HNSW64",
)
"""As `index_factory` names them. `x4fs` is fast scan, and `RFlat` re-ranks by true distances."""


@cache
def built(data: Dataset, name: str) -> faiss.Index:
    path = datasets.CACHE / f"{data.name}-{name}.faiss"
    if not path.exists():
        index = faiss.index_factory(data.rows.shape[1], name, faiss.METRIC_INNER_PRODUCT)
        if name.startswith("HNSW"):
            index.hnsw.efConstruction = 200
        faiss.omp_set_num_threads(2)
        index.train(data.rows)
        index.add(data.rows)
        faiss.omp_set_num_threads(1)
        faiss.write_index(index, str(path))
    return faiss.read_index(str(path))


def peer(data: Dataset, name: str, k: int) -> Peer:
    # FAISS's RaBitQ fast scan crashes if `nprobe` exceeds the number of cells.
    cells = re.match(r"IVF(\d+)", name)
    efforts = rising("efSearch") if "HNSW" in name else [()]
    return Peer(
        f"FAISS `{name}`",
        partial(_searcher, built(data, name), k),
        rising("nprobe", most=int(cells[1])) if cells else efforts,
        choices("k_factor_rf", RERANKED) if "RFlat" in name else [()],
    )


def tuned(
    data: Dataset,
    queries: Matrix,
    k: int,
    quality: Callable[[Found], float],
    least: float,
    indexes: Sequence[str] = INDEXES,
) -> dict[str, Search]:
    return fastest((peer(data, name, k) for name in indexes), queries, quality, least)


def _searcher(index: faiss.Index, k: int, **settings: float) -> Search:
    """The settings stay on the index until the next call of this."""
    for name, value in settings.items():
        faiss.ParameterSpace().set_index_parameter(index, name, value)
    return partial(index.search, k=k)
