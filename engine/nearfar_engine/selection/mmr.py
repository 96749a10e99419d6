"""Maximal marginal relevance: picking hits that score well and differ from the earlier ones.

With λ the diversity, and the scores scaled to [0, 1] over the pool, each pick maximises

    (1 − λ) · score + λ · the distance to the closest earlier pick.

Euclidean and Manhattan distances have the unit of the data, so they are divided by the greatest
distance from the first pick to a row of the pool. Like cosine distances, they are then 0 to 2.
"""

from collections.abc import Callable

import numpy as np

from nearfar_engine.arrays import Doubles, Floats
from nearfar_engine.scoring.metrics import COSINE, all_distances
from nearfar_engine.selection.request import Ranking


def pick_by_mmr(
    scores: Doubles, vectors: Floats, metric: int, ranking: Ranking, take: Callable[[int], bool]
) -> None:
    """Offer positions in the pool to `take`, until it has taken enough or none is left.

    The pool is sorted by score, so the better score wins a tie. No offer breaks the spacing.
    """
    diversity, span = ranking.diversity or 0.0, scores[0] - scores[-1]
    relevance = (1 - diversity) * ((scores - scores[-1]) / (span or 1))
    to_picks, values, picks, unit = np.full(len(scores), np.inf), relevance.copy(), 0, 1.0
    # A row that cannot be picked any more has the value −∞.
    while picks < ranking.wanted and values[best := int(values.argmax())] > -np.inf:
        relevance[best] = values[best] = -np.inf
        if take(best):
            to_picks = np.minimum(to_picks, all_distances(metric, vectors[best, None], vectors)[0])
            if picks == 0 and metric != COSINE:
                unit = to_picks.max() or 1.0
            if ranking.spacing is not None:
                relevance[to_picks <= ranking.spacing] = -np.inf
            values, picks = relevance + diversity * (to_picks / unit), picks + 1
