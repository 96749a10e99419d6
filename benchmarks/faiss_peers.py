"""FAISS's approximate indexes, each at its fastest settings that reach a given quality."""

import re
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial

import faiss
import numpy as np

from benchmarks import datasets
from benchmarks.datasets import Dataset, Matrix
from benchmarks.harness import race

Found = tuple[Matrix, np.ndarray]
"""Inner products and rows, as FAISS gives them."""
Search = Callable[[Matrix], Found]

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
_RERANKED = (1, 1.5, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64, 96, 128, 192, 256)
"""Multiples of k."""
_EFFORTS = sorted({round(1.1**power) for power in range(73)})
"""Values of `nprobe` or `efSearch`, from 1 to about 1,000."""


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


def tuned(
    data: Dataset,
    queries: Matrix,
    k: int,
    quality: Callable[[Found], float],
    least: float,
    indexes: Sequence[str] = INDEXES,
) -> dict[str, Search]:
    """Each index that can reach `least`, by a label that gives its settings."""
    peers = {}
    for name in indexes:
        with_settings = partial(_searcher, built(data, name), k)
        reached = cache(lambda settings, given=with_settings: quality(given(settings)(queries)))
        times = {
            settings: race(partial(with_settings(settings), queries), rounds=3)[0]
            for settings in _least_settings(name, reached, least)
        }
        if times:
            best = min(times, key=times.__getitem__)
            peers[f"FAISS `{name}`, `{best}` ({reached(best):.3f})"] = with_settings(best)
    return peers


def _searcher(index: faiss.Index, k: int, settings: str) -> Search:
    """The settings stay on the index until the next call of this."""
    faiss.ParameterSpace().set_index_parameters(index, settings)
    return partial(index.search, k=k)


def _least_settings(name: str, reached: Callable[[str], float], least: float) -> Iterator[str]:
    """For each `k_factor_rf`, the least `nprobe` or `efSearch` that reaches the quality.

    More re-ranking costs time, so it is tried only with a smaller value than the last.
    """
    effort = "nprobe" if "IVF" in name else "efSearch" if "HNSW" in name else None
    # FAISS's RaBitQ fast scan crashes if `nprobe` exceeds the number of cells.
    most = int(cells[1]) if (cells := re.match(r"IVF(\d+)", name)) else _EFFORTS[-1]
    values = sorted({min(value, most) for value in _EFFORTS})
    efforts = [f"{effort}={value}" for value in values] if effort else [""]
    for reranked in [f"k_factor_rf={one}" for one in _RERANKED] if "RFlat" in name else [""]:
        ladder = [",".join(filter(None, (one, reranked))) for one in efforts]
        if ladder and reached(ladder[-1]) >= least:
            first = bisect_left(ladder, least, key=reached)
            yield ladder[first]
            efforts = efforts[:first]
