"""From a requested recall to the error margin of each stage."""

import math
from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

from nearfar_engine.scoring.query import BEST, SearchParams
from nearfar_engine.sources.ivf.rabitq.codes import RabitqCodes

_SAFETY = 0.75
"""The share of the allowed misses that is used, since the errors are only close to normal."""
_FEW_HITS = 10
"""Similar queries share their hits and their errors, so one lost hit could lower the recall of a
whole index. With fewer hits than this to average over, the share shrinks in proportion."""
_FOUR_BIT_SHARE, _PREFIX_SHARE = 0.02, 0.6
"""Of the misses. A stage that does more of the work gains more from a narrow margin."""


class Margins(NamedTuple):
    """In standard deviations. A stage whose margin is 0 is left out."""

    prefix: float = 0.0
    signs: float = 0.0
    four_bit: float = 0.0


def margins_for(codes: RabitqCodes, params: SearchParams, k: int, recall: float) -> Margins:
    if params.keep != BEST or codes.signs.size == 0:
        return Margins()
    # A hit can be lost at the threshold and, in a band, at the edge on its other side too.
    edges = 1 + math.isfinite(params.low if params.sign > 0 else params.high)
    miss = min(1 - recall, 0.6) * _SAFETY * min(k / _FEW_HITS, 1) / edges  # Under a half, so z > 0.
    # Far rows stand out too little for the prefix to rule out whole blocks.
    return _margins(miss, len(codes.signs) > 1 and params.sign > 0)


@lru_cache(256)
def _margins(miss: float, with_prefix: bool) -> Margins:
    """By the union bound, the stages' chances of losing a hit add up to at most `miss`."""
    prefix = _PREFIX_SHARE if with_prefix else 0.0
    shares = prefix, 1 - prefix - _FOUR_BIT_SHARE, _FOUR_BIT_SHARE
    return Margins(*(share and -NormalDist().inv_cdf(miss * share) for share in shares))
