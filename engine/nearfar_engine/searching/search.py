"""Searches: the best k rows for each of some vectors."""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Longs, Mask
from nearfar_engine.kernels.deadline import Deadline
from nearfar_engine.kernels.jit import bare_kernel, unchecked
from nearfar_engine.kernels.pool import Pool
from nearfar_engine.kernels.topk import TopK, new_topk
from nearfar_engine.scoring.query import Query
from nearfar_engine.scoring.rerank import Examples
from nearfar_engine.searching.driver import SWEEP_GROUP, Group, find_best
from nearfar_engine.selection.max_min import diversify
from nearfar_engine.sources.scope import Scope
from nearfar_engine.task import split_batch


class Hits(NamedTuple):
    """The answers to a batch. Query i has `counts[i]` hits, best first; `of` picks them out."""

    rows: Longs
    """Rows are numbered through the segments, in the order in which those were given."""
    distances: Doubles
    counts: Longs
    examined: Longs
    """The number of rows that were compared at full precision."""
    exact: Mask
    ratio_bounds: Doubles
    """Furthest only: at least (true furthest distance / first hit's distance), or else NaN."""

    def of(self, query: int) -> tuple[Longs, Doubles]:
        """The rows and distances of one query."""
        count = self.counts[query]
        return self.rows[query, :count], self.distances[query, :count]


def search_scope(
    scope: Scope,
    vectors: Floats,
    options: Query,
    skip: Longs,
    pool: Pool | None,
    deadline: Deadline,
) -> Hits:
    """`skip` is empty, or has one row for each query to leave out."""
    k, most = min(options.collected, scope.rows) or 1, SWEEP_GROUP
    most *= 8 if options.has_named_method else 1

    def answer(queries: Floats, skipped: Longs) -> Hits:
        topk = new_topk(len(queries), k, skipped)
        topk = find_best(scope, Group(options, Examples(queries), topk, deadline))
        if options.order == "diverse":
            topk = diversify(topk, queries, options.k, scope, deadline)
        _to_distances(topk, options.params.sign, options.kind == "furthest")
        keys, rows, states, _ = topk
        return Hits(
            rows, keys, states["count"], states["examined"], states["exact"], states["missed_bound"]
        )

    if len(vectors) <= (1 if pool else most):
        return answer(vectors, skip)
    pieces = split_batch(len(vectors), most, pool.threads if pool else 1)
    answers = (pool.spread if pool else map)(lambda at: answer(vectors[at], skip[at]), pieces)
    return Hits(*map(np.concatenate, zip(*answers, strict=True)))


@unchecked
@bare_kernel
def _to_distances(topk: TopK, sign: float, has_ratio: bool) -> None:
    """Turn the keys into distances, and each `missed_bound` into one of `Hits.ratio_bounds`."""
    for query, state in enumerate(topk.states):
        for at in range(state.count):
            topk.keys[query, at] *= sign
        first = topk.keys[query, 0]
        if not (has_ratio and state.count and (state.exact or first)):
            state.missed_bound = np.nan
        else:
            state.missed_bound = 1.0 if state.exact else max(state.missed_bound / first, 1.0)
