"""That `recall` is not slower than exact search, nor a built segment than brute force."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from benchmarks import datasets
from benchmarks.datasets import Dataset, Matrix
from benchmarks.harness import QUERY_MODES, Row, duration, race
from nearfar_engine import Query, Segment, search

ORDERS, KS, QUERIES, ROWS = ("nearest", "furthest"), (1, 10, 100), 64, 50_000
Ask = Callable[[Matrix], object]


def worst_row(work: str, peer: str, cases: dict[str, tuple[Ask, Ask]], queries: Matrix) -> Row:
    """The case and the mode in which the first of a pair takes longest, against the second."""
    modes = zip(("one query", "a batch"), QUERY_MODES.values(), strict=True)
    times = {
        f"{case}, {mode}": race(*(partial(run, ask, queries) for ask in pair), rounds=15)
        for (case, pair), (mode, run) in product(cases.items(), modes)
    }
    ratios = {case: ours / other for case, (ours, other) in times.items()}
    worst = max(ratios, key=ratios.__getitem__)
    ours, other = (duration(taken / len(queries)) for taken in times[worst])
    quality = f"{worst}; the best case takes {min(ratios.values()):.2f}×"
    return Row(work, ours, f"{peer}, {other}", ratios[worst], 1.1, quality, at_most=True)


def approximate(data: Dataset, metric: str = "euclidean") -> Row:
    ask = partial(search, [Segment.of(data.rows, metric).build()])
    cases = {
        f"{order} {k}": tuple(partial(ask, query=Query(order, k, recall=r)) for r in (0.95, 1))
        for order, k in product(ORDERS, KS)
    }
    work = f"Recall 0.95 at its worst, {data.name}"
    return worst_row(work, "exact", cases, data.queries[:QUERIES])


def built(name: str, points: Matrix, metric: str) -> Row:
    queries, rows = np.split(points, [QUERIES // 4])
    plain = Segment.of(rows, metric)
    segments = [plain.build()], [plain]
    cases = {
        f"{order} 10": tuple(partial(search, one, query=Query(order)) for one in segments)
        for order in ORDERS
    }
    return worst_row(f"Built, at its worst, {name}, {metric}", "brute force", cases, queries)


def run() -> Iterator[Row]:
    yield approximate(datasets.wordnet())
    yield approximate(datasets.complete_journey(), "dot")
    for kind, dim in (("normal", 96), ("normal", 128), ("uniform", 256), ("clustered", 128)):
        yield replace(approximate(datasets.synthetic(kind, 2 * ROWS, dim)), group="synthetic")
    rng = np.random.default_rng(0)
    unit = rng.standard_normal((ROWS, 128), np.float32)
    unit /= np.linalg.norm(unit, axis=1, keepdims=True)
    unit[ROWS // 2, 0] = 1e6
    for metric in ("euclidean", "dot", "manhattan"):
        yield replace(built("one value of 10⁶ among unit vectors", unit, metric), group="outlier")
    sparse = rng.random((ROWS, 256), np.float32) * (rng.random((ROWS, 256)) < 0.02)
    yield built("2% of values not zero", sparse, "manhattan")
    yield built("identical rows", np.ones((ROWS, 64), np.float32), "euclidean")
