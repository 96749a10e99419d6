"""The thesis' furthest-neighbour experiment: mean ratio against ℓ and m. Writes a plot."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks import datasets, truth
from benchmarks.harness import Row
from benchmarks.plots import figure
from nearfar_engine import Ordering, Projections, Query, Segment, search

SIZES = (1, 2, 3, 5, 7, 10, 15, 20, 30)
PRODUCT = 48
SEEDS = 20
KINDS, TABULATED_SIZE = ("normal", "uniform"), 10
METHODS = {
    "query-dependent": lambda lines, m: Projections(projections=lines, candidates=m),
    "independent, by projection": lambda lines, m: Ordering("projection", lines, m),
    "independent, by depth": lambda lines, m: Ordering("depth", lines, m),
}


def mean_ratio(segment: Segment, queries: datasets.Matrix, furthest: np.ndarray, method) -> float:
    query = Query("furthest", 1, method.name)
    found = [search([segment.build(method, seed=seed)], queries, query) for seed in range(SEEDS)]
    return float(np.mean([furthest / hits.distances[:, 0] for hits in found]))


def run() -> Iterator[Row]:
    splits = [lines for lines in range(1, PRODUCT + 1) if PRODUCT % lines == 0]
    with figure("furthest-thesis", rows=2, columns=2) as panels:
        for kind, (equal, traded) in zip(KINDS, panels, strict=True):
            data = datasets.synthetic(kind, 100_000, 10)
            furthest = truth.euclidean(data.queries[:256], data.rows).max(axis=1)
            ratio = partial(mean_ratio, Segment.of(data.rows).build(), data.queries[:256], furthest)
            for label, method in METHODS.items():
                equal.plot(SIZES, [ratio(method(size, size)) for size in SIZES], ".-", label=label)
                traded.plot(splits, [ratio(method(n, PRODUCT // n)) for n in splits], ".-")
            equal.set(title=data.name, xlabel="ℓ = m", ylabel="mean ratio")
            traded.set(title=data.name, xlabel=f"ℓ, with ℓ × m = {PRODUCT}", xscale="log")
            equal.legend()
            ours = ratio(METHODS["query-dependent"](TABULATED_SIZE, TABULATED_SIZE))
            work = f"Mean ratio of `projections`, ℓ = m = {TABULATED_SIZE}, {data.name}"
            yield Row(work, f"{ours:.3f}", "the true furthest, 1", ours, None, at_most=True)
