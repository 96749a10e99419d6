"""How the distances from one query are spread."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nearfar_engine.arrays import Floats, Mask
from nearfar_engine.vectors.metrics import METRICS, all_distances
from nearfar_engine.vectors.segment import Segment

_SHARES = (0, 0.001, 0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99, 0.999, 1)
_RANKS = (1, 5, 10, 25, 50, 100, 250, 500, 1000, 10_000)


def profile(
    segments: Sequence[Segment], masks: Sequence[Mask | None], query: Floats, skip: int, bins: int
) -> dict[str, Any]:
    """Each quantile is the distance of an actual row, so as a bound it takes that row in."""
    metric = METRICS.index(segments[0].metric)
    distances = np.concatenate([all_distances(metric, query, one.vectors)[0] for one in segments])
    pairs = zip(segments, masks, strict=True)
    wanted = np.concatenate([np.ones(len(one), np.bool_) if m is None else m for one, m in pairs])
    if skip >= 0:
        wanted[skip] = False
    distances = np.sort(distances[wanted])
    count = len(distances)
    edges = np.linspace(distances[0], distances[-1], bins + 1) if count else distances
    ends = np.append(distances.searchsorted(edges[:-1]), count)
    ranks = {f"{share:g}": max(math.ceil(share * count), 1) for share in _SHARES if count}
    return {
        "count": count,
        "quantiles": {share: distances[rank - 1].item() for share, rank in ranks.items()},
        "ranks": {str(rank): distances[rank - 1].item() for rank in _RANKS if rank <= count},
        "histogram": {"edges": edges.tolist(), "counts": np.diff(ends).tolist()},
    }
