"""How a join's peak memory grows with ten times the sets. Linux only."""

import multiprocessing
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.harness import Row
from benchmarks.memory import Gauge
from nearfar_engine import Join, Pool, Sets, Task, join_sets, warm_up
from nearfar_server.memory import release_memory

SIZE = 24


def in_families(count: int) -> Sets:
    """Families of four that differ in two tokens each, so that pairs grow as the sets do."""
    rng = np.random.default_rng(0)
    tokens = rng.integers(count, size=(count // 4, SIZE)).repeat(4, axis=0)
    tokens[:, :2] = rng.integers(count, size=(count, 2))
    return Sets(tokens.ravel(), np.arange(count + 1) * SIZE)


def all_alike(count: int) -> Sets:
    """Each has one token of its own, so that every two are a pair."""
    tokens = np.tile(-np.arange(SIZE), (count, 1))
    tokens[:, 0] = np.arange(count)
    return Sets(tokens.ravel(), np.arange(count + 1) * SIZE)


def peak(make: Callable[[int], Sets], count: int, join: Join) -> tuple[int, int | None]:
    """The most bytes that the join held beside its input, and its pairs."""
    warm_up()
    sets = make(count)
    release_memory()
    Path("/proc/self/clear_refs").write_text("5")  # This forgets the peak so far.
    memory = Gauge(os.getpid())
    with Pool(2) as pool:
        pairs = join_sets(sets, None, join, Task(pool)).pair_count
    return memory.peak(), pairs


def growth(work: str, make: Callable[[int], Sets], count: int, join: Join) -> Row:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as new:
        (small, few), (large, many) = (
            new.submit(peak, make, sets, join).result() for sets in (count // 10, count)
        )
    sizes = f"{large / 2**20:,.0f} MiB", f"a tenth of the sets, {small / 2**20:,.0f} MiB"
    quality = f"{many:,} and {few:,} pairs"
    return Row(f"Peak memory, {work}", *sizes, large / small, 11, quality, at_most=True)


def run() -> Iterator[Row]:
    yield growth("exact join of 10⁶ sets", in_families, 10**6, Join(0.7))
    rough = Join(0.7, recall=0.9, method="cpsjoin")
    yield growth("`cpsjoin` of 10⁶ sets", in_families, 10**6, rough)
    groups = Join(0.7, output="groups")
    yield growth("groups of 30,000 sets that are all alike", all_alike, 30_000, groups)
