"""Hits that are far from one another, by greedy max-min.

For Euclidean and Manhattan distance, the least distance between the rows chosen is at least half
of the best that the pool allows.
"""

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Longs
from nearfar_engine.kernels.deadline import Deadline
from nearfar_engine.kernels.jit import kernel
from nearfar_engine.kernels.topk import TopK, new_topk
from nearfar_engine.scoring.metrics import METRICS, between_items, distance
from nearfar_engine.scoring.query import pool_size
from nearfar_engine.sources.scope import Scope


def diversify(pools: TopK, queries: Floats, k: int, scope: Scope, deadline: Deadline) -> TopK:
    """For each query, the nearest row of its pool and then the rest in the order of choosing.

    Each pool is sorted by its sample keys. The answer is exact only if the pool is the whole band.
    """
    metric = METRICS.index(scope.metric)
    chosen = new_topk(len(queries), min(k, pools.keys.shape[1]))
    chosen.states[:] = pools.states
    for query, size in enumerate(pools.states["count"].tolist()):
        deadline.check()
        sample = pools.rows[query, : min(size, pool_size(k))]
        chosen.states["exact"][query] &= len(sample) == size
        rows, count = np.sort(sample), min(k, size)
        picks = np.empty(count, np.int64)
        metrics = metric, between_items(metric)
        _choose(metrics, queries, query, scope.vectors_at(rows), picks, chosen.keys[query])
        chosen.rows[query, :count], chosen.states["count"][query] = rows[picks], count
    return chosen


@kernel
def _choose(
    metrics: tuple[int, int],
    queries: Floats,
    query: int,
    pool: Floats,
    picks: Longs,
    distances: Doubles,
) -> None:
    metric, between = metrics
    to_query, to_chosen = np.empty(len(pool)), np.full(len(pool), np.inf)
    for row in range(len(pool)):
        to_query[row] = distance(metric, queries, query, pool, row)
    for turn in range(len(picks)):
        pick = int(to_chosen.argmax() if turn else to_query.argmin())
        picks[turn], distances[turn], to_chosen[pick] = pick, to_query[pick], -np.inf
        for row in range(len(pool)):
            to_chosen[row] = min(to_chosen[row], distance(between, pool, pick, pool, row))
