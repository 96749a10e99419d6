"""Joins that search the right side from each item of the left, in portions of queries."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from nearfar_engine.arrays import Doubles, Ints, Longs
from nearfar_engine.task import Step, Task, slices

_FIRST_K, _GROWTH = 32, 16
_MOST_HITS, _BYTES_PER_HIT = 1 << 18, 48
"""Of one step."""


class PairBatch(NamedTuple):
    """Pairs of positions on the two sides."""

    left: Ints
    right: Ints
    keys: Doubles
    """Less is better: a distance, or a negated similarity."""
    candidates: int
    """How many pairs were worked out exactly, to find these."""
    exact: bool = True


BatchReceiver = Callable[[PairBatch], object]


class Answers(NamedTuple):
    """Query i has the first `counts[i]` of its rows and keys."""

    rows: Longs
    keys: Doubles
    counts: Longs
    candidates: int
    exact: bool


class Searcher(Protocol):
    """Both sides of a join, with an index on the right one. It is sent to workers."""

    def answer(self, queries: Longs, k: int) -> Answers:
        """For some positions on the left; or, if that would take long, for the first of them."""


def search_each(
    searcher: Searcher, queries: Longs, step: int, k: int | None, receive: BatchReceiver, task: Task
) -> None:
    """The best k matches of each query, or with no k all, in portions of `step` queries."""
    hits = min(min(step, len(queries)) * (k or _MOST_HITS), _MOST_HITS) * task.pool.threads
    task.reserve(hits * _BYTES_PER_HIT, "searching for pairs", "lower `k`")
    portions = [_batches(queries[some], k or _FIRST_K) for some in slices(len(queries), step)]
    task.run(_search_portion, [searcher, k is None], portions, receive)


_Portion = list[tuple[Longs, int]]
"""Batches of queries, each with its k."""


def _batches(queries: Longs, k: int) -> _Portion:
    return [(queries[some], k) for some in slices(len(queries), max(_MOST_HITS // k, 1))]


def _search_portion(searcher: Searcher, wants_all: bool, portion: _Portion) -> Step:
    """If all matches are wanted, a query whose answer is full is asked again with a larger k."""
    (queries, k), *rest = portion
    rows, keys, counts, candidates, exact = searcher.answer(queries, k)
    queries, unanswered = np.split(queries, [len(counts)])
    rest += _batches(unanswered, k)
    if wants_all:
        rest += _batches(queries[counts == k], _GROWTH * k)
        counts = np.where(counts == k, 0, counts)
    is_hit = np.arange(rows.shape[1]) < counts[:, None]
    left, right = queries.astype(np.int32).repeat(counts), rows[is_hit].astype(np.int32)
    return Step(PairBatch(left, right, keys[is_hit], candidates, exact), rest or None)
