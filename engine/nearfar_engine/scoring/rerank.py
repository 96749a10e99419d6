"""One search of one segment, and the step that every candidate goes through to become a hit.

A `row` is numbered within its segment, and an `item` through all segments.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Longs
from nearfar_engine.kernels.bits import fibonacci_hash
from nearfar_engine.kernels.deadline import NEVER
from nearfar_engine.kernels.heaps import precedes
from nearfar_engine.kernels.jit import helper, subroutine
from nearfar_engine.kernels.topk import NO_ROWS, TopK, is_full, is_skipped, keep_if_best
from nearfar_engine.scoring.boosts import NO_BOOSTS, Boosts, Span
from nearfar_engine.scoring.eligibility import Eligibility, by_mask, is_eligible
from nearfar_engine.scoring.metrics import distance
from nearfar_engine.scoring.query import BEST, FIRST, SAMPLE, SearchParams
from nearfar_engine.scoring.rules import NO_RULES, DistanceRules, breaks_a_rule

_ROUNDING = 2.0**-50
"""Covers the rounding of a key, and that of turning a key back into a distance."""


class Examples(NamedTuple):
    """The vectors of some queries. A row's distance is to the closest of its query's vectors."""

    vectors: Floats
    offsets: Longs = NO_ROWS
    """Query i has `vectors[offsets[i]:offsets[i + 1]]`. Empty if each has one vector."""

    def part(self, queries: Longs) -> "Examples":
        if len(self.offsets) == 0:
            return Examples(self.vectors[queries])
        runs = [self.vectors[self.offsets[at] : self.offsets[at + 1]] for at in queries]
        return Examples(np.concatenate(runs), np.cumsum([0, *map(len, runs)]))


class Search(NamedTuple):
    """What every source takes. Kernels pass it on `by_reference`."""

    examples: Examples
    topk: TopK
    params: SearchParams
    rules: DistanceRules
    deadline: Doubles
    metric: int
    vectors: Floats
    offset: int
    """The item of the first row."""
    eligibility: Eligibility
    boosts: Boosts

    @classmethod
    def plain(
        cls, queries: Floats, topk: TopK, params: SearchParams, metric: int, vectors: Floats
    ) -> "Search":
        """A search among all rows of one segment, by distance alone, as a build needs it."""
        segment = metric, vectors, 0, by_mask(None, len(vectors), 0), NO_BOOSTS
        return cls(Examples(queries), topk, params, NO_RULES, NEVER.moment, *segment)

    def part(self, queries: Longs) -> "Search":
        """Some of the queries, with copies of their heaps."""
        return self._replace(examples=self.examples.part(queries), topk=self.topk.part(queries))

    def finish_abandoned(self, source: Callable[["Search"], None]) -> None:
        """Hand the queries that are marked as abandoned to another source."""
        abandoned = np.flatnonzero(self.topk.states["abandoned"])
        self.topk.states["abandoned"] = False
        source(rest := self.part(abandoned))
        self.topk.put(abandoned, rest.topk)


@helper
def examples_of(search: Search, query: int) -> range:
    offsets = search.examples.offsets
    return range(offsets[query], offsets[query + 1]) if len(offsets) else range(query, query + 1)


@helper
def is_done(search: Search, query: int) -> bool:
    return search.params.keep == FIRST and is_full(search.topk, query)


@helper
def abandon(search: Search, query: int) -> None:
    """Drop a query's hits from this segment, so that another source can search it again."""
    state, keys, items = search.topk.states[query], search.topk.keys[query], search.topk.rows[query]
    kept = 0
    for at in range(state.count):
        keys[kept], items[kept] = keys[at], items[at]
        kept += not 0 <= items[at] - search.offset < len(search.vectors)
    state.count, state.abandoned = kept, True


@helper
def _sample_key(item: int) -> float:
    """A row's key in a sample, which is spread evenly over the rows."""
    return float(fibonacci_hash(item))


@helper
def is_wanted(search: Search, query: int, row: int) -> bool:
    """False if a row cannot become a hit, whatever its distance."""
    topk, keep = search.topk, search.params.keep
    if keep == BEST or not is_full(topk, query):
        return True
    return keep == SAMPLE and bool(_sample_key(search.offset + row) < topk.keys[query, 0])


@helper
def window(search: Search, query: int, boosts: Span) -> Span:
    """The distances at which a row could still become a hit, if its boost is in this span."""
    params, best, worst = search.params, search.params.after_key, np.inf
    if params.keep != SAMPLE and is_full(search.topk, query):
        if params.keep == FIRST:
            return np.inf, -np.inf
        worst = search.topk.keys[query, 0]
    least = best + boosts[0] - _ROUNDING * (abs(best) + abs(boosts[0]))
    most = worst + boosts[1] + _ROUNDING * (abs(worst) + abs(boosts[1]))
    low, high = (least, most) if params.sign > 0 else (-most, -least)
    return max(low, params.low), min(high, params.high)


@subroutine
def rerank(search: Search, query: int, row: int, boost: float) -> None:
    """Keep a row if it is eligible, among the best by its true distance, and breaks no rule.

    `boost` is its `boost_of`, which a source often needs beforehand. Earlier rows win ties.
    """
    rerank_among(search, query, row, boost, search.examples.offsets[:0])


@helper
def rerank_among(search: Search, query: int, row: int, boost: float, nearby: Longs) -> None:
    """`rerank`, for a source that knows that only the examples `nearby` can be the closest. If
    there are none, any of them can."""
    topk, params, item = search.topk, search.params, search.offset + row
    if is_skipped(topk, query, item) or not is_wanted(search, query, row):
        return
    if not is_eligible(search.eligibility, row):
        topk.states[query].refused += 1
        return
    topk.states[query].examined += 1
    examples, vectors, closest = examples_of(search, query), search.examples.vectors, np.inf
    low = window(search, query, (boost, boost))[0] if len(examples) > 1 else params.low
    for at in range(len(nearby) or len(examples)):
        example = nearby[at] if len(nearby) else examples.start + at
        closest = min(closest, distance(search.metric, vectors, example, search.vectors, row))
        if closest < low:
            return
    key = _sample_key(item) if params.keep == SAMPLE else params.sign * closest - boost
    if closest > params.high or (is_full(topk, query) and key > topk.keys[query, 0]):
        return
    is_new = precedes(params.after_key, params.after_item, key, item)
    if is_new and not breaks_a_rule(search.rules, search.vectors, row, search.deadline):
        keep_if_best(topk, query, key, item)
