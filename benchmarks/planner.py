"""The join methods against one another, and the recall promise over many seeds."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks import datasets
from benchmarks.harness import Row, duration, race
from nearfar_engine import Join, Pool, Sets, Task, join_sets

METHODS = ("allpairs", "cpsjoin", "minhash")
SEEDS = 20
GRACE = 0.05
"""Seconds by which `auto` may always trail."""


def methods(name: str, sets: Sets, threshold: float) -> Row:
    joins = [Join(threshold, recall=0.9, method=method) for method in ("auto", *METHODS)]
    auto, *named = race(*(partial(join_sets, sets, None, join) for join in joins), rounds=3)
    chosen, exact = (join_sets(sets, None, join) for join in joins[:2])
    return Row(
        f"`auto` at {threshold}, recall 0.9, {name}",
        f"`{chosen.method}`, {duration(auto)}",
        ", ".join(
            f"`{method}` {taken:.2f} s" for method, taken in zip(METHODS, named, strict=True)
        ),
        auto / min(named),
        round(max(1.3, 1 + GRACE / min(named)), 1),
        f"{chosen.pair_count:,} of {exact.pair_count:,} pairs",
        at_most=True,
        group=f"auto, {name}",
    )


def promise(name: str, sets: Sets, recall: float, on_average: bool) -> Row:
    """Even seeds run `cpsjoin` by name. Odd ones run `auto`, unless that would be exact."""
    with Pool() as pool:
        true = join_sets(sets, None, Join(0.5), Task(pool)).pair_count
        chosen = join_sets(sets, None, Join(0.5, recall=recall), Task(pool)).method
        ways = ("cpsjoin", "cpsjoin" if chosen == "allpairs" else "auto")
        joins = (
            Join(0.5, recall=recall, method=ways[seed % 2], seed=seed) for seed in range(SEEDS)
        )
        runs = [join_sets(sets, None, join, Task(pool)) for join in joins]
    reached = np.array([run.pair_count / true for run in runs])
    error = np.abs(reached - [run.estimated_recall for run in runs]).max()
    judged, label = (reached.mean(), "mean") if on_average else (np.sort(reached)[1], "19th best")
    return Row(
        f"Recall of `cpsjoin` at 0.5 over {SEEDS} seeds, {name}",
        f"{label} {judged:.3f}",
        f"the {recall} asked for",
        judged / recall,
        1,
        f"least {reached.min():.3f}; estimate off by at most {error:.3f}",
        group=f"recall, {name}",
    )


def sparse(count: int = 50_000, twins: int = 36) -> Sets:
    """Unrelated sets, but for a few pairs whose Jaccard similarity is exactly 1/2."""
    rows = np.argsort(np.random.default_rng(0).random((count, 400)), axis=1)[:, :40]
    rows[1 : 2 * twins : 2, :30] = rows[: 2 * twins : 2, 10:]
    return Sets.of(rows[:, :30])


def run() -> Iterator[Row]:
    lists = {
        "retail": datasets.retail,
        "trigrams": datasets.trigrams,
        "TOKENS10K": datasets.tokens10k,
    }
    collections = {name: Sets.of(load()) for name, load in lists.items()}
    for name, sets in collections.items():
        for threshold in (0.5, 0.6, 0.7, 0.8, 0.9):
            yield methods(name, sets, threshold)
    for name, sets in (collections | {"36 pairs at the threshold": sparse()}).items():
        for recall in (0.8, 0.9, 0.99):
            yield promise(name, sets, recall, on_average=name not in collections)
