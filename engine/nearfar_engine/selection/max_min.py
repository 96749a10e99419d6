"""Hits that are far from one another, by greedy max-min.

For Euclidean and Manhattan distance, the least distance between the rows chosen is at least half
of the best that the pool allows.
"""

from collections.abc import Sequence

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Longs
from nearfar_engine.kernels.jit import kernel
from nearfar_engine.scoring.metrics import between_items, distance
from nearfar_engine.scoring.query import pool_size
from nearfar_engine.scoring.rows import take_rows
from nearfar_engine.scoring.topk import TopK, new_topk


def diversify(pools: TopK, k: int, metric: int, parts: Sequence[Floats]) -> TopK:
    """For each query, the nearest row of its pool and then the rest in the order of choosing.

    The answer is exact only if the pool is the whole band.
    """
    chosen = new_topk(pools.queries, min(k, pools.keys.shape[1]))
    chosen.states[:] = pools.states
    for query, size in enumerate(pools.states["count"].tolist()):
        sample = pools.rows[query, pools.keys[query, :size].argsort()[: pool_size(k)]]
        chosen.states["exact"][query] &= len(sample) == size
        rows, count = np.sort(sample), min(k, size)
        picks = np.empty(count, np.int64)
        metrics = metric, between_items(metric)
        _choose(metrics, pools.queries, query, take_rows(parts, rows), picks, chosen.keys[query])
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
