"""The recall and the time of a way to search, measured against exact search."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nearfar_engine import Hits, Query


class Measured(NamedTuple):
    recall: float
    """The share of all true hits that were found. A hit as good as the k-th true one counts."""
    seconds: float
    """The mean for one query."""
    exact_seconds: float


def measure_recall(search_one: Callable[[int, Query], Hits], count: int, query: Query) -> Measured:
    """`search_one` answers the query vector at a position. They are asked one at a time, as a live
    service would ask them, since a batch shares work that single queries cannot."""

    def answer_all(query: Query) -> tuple[list[Hits], float]:
        search_one(0, query)  # This brings the codes into the cache.
        start = time.perf_counter()
        answers = [search_one(position, query) for position in range(count)]
        return answers, (time.perf_counter() - start) / count

    found, seconds = answer_all(query)
    true, exact_seconds = answer_all(query.made_exact())
    sign, right, wanted = query.params.sign, 0, 0
    for ours, exact in zip(found, true, strict=True):
        keys, true_keys = sign * ours.of(0)[1], sign * exact.of(0)[1]
        right += int(np.count_nonzero(keys <= true_keys.max(initial=-np.inf)))
        wanted += len(true_keys)
    return Measured(right / wanted if wanted else 1.0, seconds, exact_seconds)
