"""Finding an approximate peer's fastest settings that reach a given quality."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from benchmarks.datasets import Matrix
from benchmarks.harness import race

Found = tuple[Matrix, np.ndarray]
"""Scores and rows, as FAISS gives them."""
Search = Callable[[Matrix], Found]
Settings = tuple[tuple[str, float], ...]

RERANKED = (1, 1.5, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64, 96, 128, 192, 256)
"""Multiples of k."""


class Peer(NamedTuple):
    """A built index. Each of its two kinds of setting rises in cost and in quality."""

    name: str
    searcher: Callable[..., Search]
    """Takes the settings as keywords."""
    efforts: Sequence[Settings] = ((),)
    rerankings: Sequence[Settings] = ((),)


def choices(name: str, values: Iterable[float]) -> list[Settings]:
    return [((name, value),) for value in values]


def rising(name: str, least: int = 1, most: int = 1000) -> list[Settings]:
    """In steps of a tenth."""
    return choices(name, sorted({min(max(round(1.1**power), least), most) for power in range(73)}))


def fastest(
    peers: Iterable[Peer], queries: Matrix, quality: Callable[[Found], float], least: float
) -> dict[str, Search]:
    """Each peer that can reach `least`, by a label that gives its settings and its quality."""
    found = {}
    for peer in peers:

        def search_with(settings: Settings, peer: Peer = peer) -> Search:
            return peer.searcher(**dict(settings))

        reached = cache(lambda settings: quality(search_with(settings)(queries)))
        times = {
            settings: race(partial(search_with(settings), queries), rounds=3)[0]
            for settings in _least_settings(peer, reached, least)
        }
        if times:
            best = min(times, key=times.__getitem__)
            shown = ",".join(f"{name}={value}" for name, value in best)
            found[f"{peer.name}, `{shown}` ({reached(best):.3f})"] = search_with(best)
    return found


def _least_settings(
    peer: Peer, reached: Callable[[Settings], float], least: float
) -> Iterator[Settings]:
    """For each amount of re-ranking, the least effort that reaches the quality.

    More re-ranking costs time, so it is tried only with a smaller effort than the last.
    """
    efforts = peer.efforts
    for reranking in peer.rerankings:
        ladder = [effort + reranking for effort in efforts]
        if ladder and reached(ladder[-1]) >= least:
            first = bisect_left(ladder, least, key=reached)
            yield ladder[first]
            efforts = efforts[:first]
