"""Timing side by side, and the row that reports a comparison."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Contender = Callable[[], object]

BATCH = 256


def one_by_one(ask: Callable, queries: np.ndarray) -> list:
    return [ask(query) for query in queries[:, None]]


QUERY_MODES = {"one query": one_by_one, f"batches of {BATCH}": lambda ask, queries: ask(queries)}


@dataclass(frozen=True)
class Row:
    """One comparison. `ratio` is how many times better nearfar did, unless `at_most` is set."""

    work: str
    ours: str
    peer: str
    ratio: float
    target: float | None
    quality: str = ""
    at_most: bool = False
    group: str = ""
    """Rows that make the same point share a group, and the manual shows only the worst of them."""

    @property
    def reached(self) -> bool:
        if self.target is None:
            return True
        return self.ratio <= self.target if self.at_most else self.ratio >= self.target


def seconds(work: Contender) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def race(*contenders: Contender, rounds: int = 7) -> list[float]:
    """Median seconds after a warm-up. Contenders take turns, so that noise meets all alike."""
    laps = [[seconds(work) for work in contenders] for _ in range(rounds + 1)]
    return [statistics.median(times) for times in zip(*laps[1:], strict=True)]


def speed_row(
    work: str,
    ours: Contender,
    peers: dict[str, Contender],
    count: int,
    target: float | None,
    quality: str,
) -> Row:
    """Race against the fastest of `peers`, where each call does `count` operations."""
    own, *others = race(ours, *peers.values())
    best, name = min(zip(others, peers, strict=True))
    if len(peers) > 3:
        # Among many, each inherits the cache of a different one, so the two meet again alone.
        own, best = race(ours, peers[name])
    peer = f"{name}, {duration(best / count)}"
    return Row(work, duration(own / count), peer, best / own, target, quality)


def duration(time_taken: float) -> str:
    if time_taken >= 0.1:
        return f"{time_taken:.2f} s"
    micros = time_taken * 1e6
    return f"{micros:,.0f} µs" if micros >= 20 else f"{micros:.1f} µs"
