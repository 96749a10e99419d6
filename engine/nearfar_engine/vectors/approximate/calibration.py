"""Caps on the bounds' cosines that reach a requested recall.

Rows that played no part in fitting the cells serve as queries. For each of their true hits we
take all bounds, and replay the search for a ladder of caps on those numbers alone. The replay
uses the final threshold throughout. A real search's is looser until its end, so it finds more.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np

from nearfar_engine.arrays import Doubles, Longs
from nearfar_engine.kernels.bits import popcount, wide
from nearfar_engine.kernels.jit import kernel
from nearfar_engine.kernels.lanes import LANES, at_least, load
from nearfar_engine.task import Task

KS = (1, 3, 10, 30, 100)
DEPTH = 128
"""The number of true hits needed for each query: misses are replaced from beyond the k-th."""
RECALLS = (0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.92, 0.94, 0.95, 0.96, 0.97, 0.98, 0.99, 0.995)

_MISS_RATES = np.geomspace(0.9, 1e-4, 80)
_STANDARD_ERRORS = 2


def calibrate(bounds: Doubles, sign: float, shares: Sequence[float], task: Task) -> Doubles:
    """[k, recall, bound]: the caps, which are 1 where nothing less will do.

    `bounds` is [(true score, centre, width), bound, query, hit], for sorted hits. The bounds
    lose hits in proportion to their `shares`; those that lose any have the same scores. After the
    rows for `KS` comes one for bands.
    """
    # At a cap, a hit's best possible key is centre - cap * width.
    keys, centres, widths = sign * bounds[0], sign * bounds[1], bounds[2]
    with np.errstate(divide="ignore", invalid="ignore"):
        needed = np.nan_to_num((centres - keys) / widths)[..., :10].clip(0, 1)
    ladder = np.ones((len(_MISS_RATES) + 1, len(shares)))
    capped = np.flatnonzero(shares).tolist()
    for bound in capped:
        ladder[:-1, bound] = np.quantile(needed[bound], 1 - shares[bound] * _MISS_RATES)

    def replay(caps: Doubles) -> list[float]:
        hopes = (centres[bound] - caps[bound] * widths[bound] for bound in capped)
        return _assured_recalls(keys[0], reduce(np.maximum, hopes))

    assured = np.maximum.accumulate(task.map(replay, list(ladder[:-1])))
    table = ladder[[np.searchsorted(recalls, RECALLS) for recalls in assured.T]]
    # In a band every hit lies close to the threshold, and can be lost at either edge. No hit
    # needs a higher cap than the very best do, so theirs serve, at a third of the misses.
    band_caps = np.ones((1, len(RECALLS), len(shares)))
    band_caps[0, :, 0] = np.quantile(needed[0], 1 - (1 - np.array(RECALLS)) / 3)
    return np.concatenate([table, band_caps])


def _assured_recalls(keys: Doubles, hopes: Doubles) -> list[float]:
    """For each of `KS`, a lower confidence bound on the recall."""
    # A hit is examined once the threshold is no tighter than the key of rank `entry`.
    entry = np.empty(keys.shape, np.int64)
    _ranks_of(keys, hopes, entry)
    settled = np.sort(np.maximum(entry, np.arange(DEPTH)), axis=1).clip(max=DEPTH - 1)
    bounds = []
    for k in KS:
        recalls = (entry[:, :k] <= settled[:, k - 1 : k]).mean(axis=1)
        # Misses cluster by query, so the variance is taken over queries. The last term stands
        # for misses too rare for the sample to have shown one.
        spread = _STANDARD_ERRORS * recalls.std() / np.sqrt(len(recalls))
        bounds.append(recalls.mean() - spread - 3 / (len(recalls) * np.sqrt(k)))
    return bounds


@kernel
def _ranks_of(keys: Doubles, hopes: Doubles, ranks: Longs) -> None:
    """For each hit, the number of true keys that beat its hope."""
    for query in range(len(ranks)):
        for hit in range(DEPTH):
            hope, beaten = hopes[query, hit], 0
            for at in range(query * DEPTH, (query + 1) * DEPTH, LANES):
                beaten += LANES - wide(popcount(at_least(load(keys, at), hope)))
            ranks[query, hit] = beaten


@lru_cache(256)
def _neighbours(k: float, recall: float) -> tuple[int, int, int]:
    below, above = max(bisect_right(KS, k) - 1, 0), min(bisect_left(KS, k), len(KS) - 1)
    return below, above, bisect_left(RECALLS, recall)


def look_up(table: Doubles, k: float, recall: float) -> list[float]:
    """The caps for a request: the more careful of the calibrated neighbours on both sides."""
    below, above, level = _neighbours(k, recall)
    if level == len(RECALLS):
        return [1.0] * len(table[0, 0])
    caps: list[float] = table[below, level].tolist()
    return caps if above == below else list(map(max, caps, table[above, level].tolist()))


def look_up_band(tables: Doubles, recall: float) -> tuple[float, float]:
    """The caps for a band, from the tables of both directions."""
    level = bisect_left(RECALLS, recall)
    return 1.0 if level == len(RECALLS) else float(tables[:, len(KS), level, 0].max()), 1.0
