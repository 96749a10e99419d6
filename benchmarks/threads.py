"""Two threads against one."""

import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks import datasets
from benchmarks.harness import Row, duration, race, seconds
from benchmarks.limits import multiply
from nearfar_engine import Join, Pool, Query, Segment, Sets, Task, join_sets, search

_SECONDS_A_ROW, _LEAST_ROUNDS = 40, 7
"""Brief work gets more rounds, since a neighbour can spoil several in a row."""


def two_against_one(work: str, run_in: Callable[[Pool], object], count: int = 1) -> Row:
    busy = []

    def on_two() -> None:
        start = time.process_time()
        taken = seconds(partial(run_in, two))
        busy.append((time.process_time() - start) / (2 * taken))

    with Pool(1) as one, Pool(2) as two:
        contenders = on_two, partial(run_in, one)
        rounds = max(int(_SECONDS_A_ROW / sum(race(*contenders, rounds=1))), _LEAST_ROUNDS)
        ours, peer = race(*contenders, rounds=rounds)
    times = duration(ours / count), f"one thread, {duration(peer / count)}"
    quality = f"threads busy {statistics.median(busy):.0%} of the time; {rounds} rounds"
    return Row(f"Two threads: {work}", *times, peer / ours, 1.7, quality)


def run() -> Iterator[Row]:
    words = np.zeros(32, np.int32)
    control = two_against_one(
        "a bare loop, for what the machine allows",
        lambda pool: pool.spread(partial(multiply, words), [10**7] * 64),
    )
    yield replace(control, target=None)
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
    control = two_against_one(
        "eight such joins that share nothing, for what the machine allows",
        lambda pool: pool.spread(join, [rough] * 8),
    )
    yield replace(control, target=None)
