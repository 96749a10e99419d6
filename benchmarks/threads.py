"""Two threads against one."""

import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numba

from benchmarks import datasets
from benchmarks.harness import Row, duration, race, seconds
from nearfar_engine import Join, Pool, Query, Segment, Sets, Task, join_sets, search

_SECONDS_PER_ROW, _LEAST_ROUNDS = 40, 7
"""Brief work gets more rounds, since a neighbour can spoil several in a row."""


def two_against_one(work: str, run_in: Callable[[Pool], object], count: int = 1) -> Row:
    busy = []

    def on_two() -> None:
        start = time.process_time()
        taken = seconds(partial(run_in, two))
        busy.append((time.process_time() - start) / (2 * taken))

    with Pool(1) as one, Pool(2) as two:
        contenders = on_two, partial(run_in, one)
        rounds = max(int(_SECONDS_PER_ROW / sum(race(*contenders, rounds=1))), _LEAST_ROUNDS)
        ours, peer = race(*contenders, rounds=rounds)
    times = duration(ours / count), f"one thread, {duration(peer / count)}"
    quality = f"threads busy {statistics.median(busy):.0%} of the time, in {rounds} rounds"
    return Row(f"Two threads: {work}", *times, peer / ours, 1.7, quality)


def control(work: str, run_in: Callable[[Pool], object]) -> Row:
    return replace(two_against_one(f"{work}, for what the machine allows", run_in), target=None)


@numba.njit(nogil=True)
def stir(count: int) -> int:
    """Six independent chains fill a core, so the loop slows if a neighbour shares that core."""
    a = b = c = d = e = f = count
    for step in range(count):
        a, b, c = (a + step) ^ 1, (b ^ step) + 3, (c - step) ^ 5
        d, e, f = (d ^ a) + 7, (e + b) ^ 9, (f ^ c) - 11
    return d + e + f


def run() -> Iterator[Row]:
    yield control("a loop in registers", lambda pool: pool.spread(stir, [10**6] * 128))
    data = datasets.wordnet()
    unbuilt = Segment.of(data.rows)
    ask = partial(search, [unbuilt.build()], data.queries, Query("furthest"))
    count = len(data.queries)
    yield two_against_one("exact furthest, batch, WordNet", lambda pool: ask(pool=pool), count)
    yield two_against_one("build, WordNet", lambda pool: unbuilt.build(task=Task(pool)))
    join = partial(join_sets, Sets.of(datasets.trigrams()), None)
    exact, rough = Join(0.5), Join(0.5, recall=0.9)
    yield two_against_one("join at 0.5, exact, trigrams", lambda pool: join(exact, Task(pool)))
    yield two_against_one("join at 0.5, recall 0.9, trigrams", lambda pool: join(rough, Task(pool)))
    yield control(
        "eight such joins that share nothing", lambda pool: pool.spread(join, [rough] * 8)
    )
