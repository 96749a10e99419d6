"""How the distances from one query are spread."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from nearfar_engine.arrays import Doubles, Floats
from nearfar_engine.scoring.metrics import METRICS, all_distances
from nearfar_engine.searching.search import MapSegments, MaskedSegment

_SHARES = (0, 0.001, 0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99, 0.999, 1)
_RANKS = (1, 5, 10, 25, 50, 100, 250, 500, 1000, 10_000)


def distance_profile(
    parts: Sequence[MaskedSegment],
    query: Floats,
    skip: int,
    bins: int,
    visit: MapSegments | None = None,
) -> dict[str, Any]:
    """Each quantile is the distance of an actual row, so as a bound it takes that row in."""
    measure = partial(_distances, query, skip)
    distances = np.sort(np.concatenate(visit(measure, parts) if visit else [measure(parts)]))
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


def _distances(query: Floats, skip: int, parts: Sequence[MaskedSegment]) -> Doubles:
    found = [np.zeros(0)]
    for segment, allowed, offset in parts:
        wanted = np.ones(len(segment), np.bool_) if allowed is None else allowed.copy()
        if 0 <= skip - offset < len(segment):
            wanted[skip - offset] = False
        metric = METRICS.index(segment.metric)
        found.append(all_distances(metric, np.array(query), segment.vectors)[0][wanted])
    return np.concatenate(found)
