"""How the distances from one query are spread."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from nearfar_engine.arrays import Doubles, Floats
from nearfar_engine.kernels.deadline import Deadline
from nearfar_engine.scoring.metrics import METRICS, all_distances
from nearfar_engine.sources.scope import Scope, SegmentView

_SHARES = (0, 0.001, 0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99, 0.999, 1)
_RANKS = (1, 5, 10, 25, 50, 100, 250, 500, 1000, 10_000)


def distance_profile(scope: Scope, query: Floats, bins: int, deadline: Deadline) -> dict[str, Any]:
    """Each quantile is the distance of an actual row, so as a bound it takes that row in."""
    measure = partial(_distances, query, deadline)
    views = [SegmentView(v.segment, scope.mask(v), v.offset) for v in scope.views]
    found = scope.visit(measure, views) if scope.visit else [measure(views)]
    distances = np.sort(np.concatenate(found))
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


def _distances(query: Floats, deadline: Deadline, views: Sequence[SegmentView]) -> Doubles:
    found = [np.zeros(0)]
    for view in views:
        deadline.check()
        metric, vectors = METRICS.index(view.segment.metric), view.segment.vectors
        found.append(all_distances(metric, np.array(query), vectors)[0][view.allowed])
    return np.concatenate(found)
