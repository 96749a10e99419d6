"""A row's score for a request, and the step that every candidate row goes through.

With d the row's distance to the closest example, its *key* is sign · d − boost, which is minus
its score. The top-k heaps keep the least keys, and of equal keys the earlier row. As in `core/`, a
`row` is numbered within its segment, and an `item` through all segments.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Longs, Mask
from nearfar_engine.kernels.heaps import precedes
from nearfar_engine.kernels.jit import helper, kernel, unchecked
from nearfar_engine.scoring.metrics import distance
from nearfar_engine.scoring.rules import DistanceRules, first_passing
from nearfar_engine.scoring.topk import (
    SearchParams,
    SegmentView,
    TopK,
    is_full,
    is_skipped,
    keep_if_best,
)

Position = tuple[float, int]
"""A key and a row: a position in the order of all rows."""
START: Position = (-np.inf, 0)
NO_BOOSTS: Doubles = np.zeros(0)

_ROUNDING = 2.0**-50
"""Covers the rounding of a key, and that of turning a key back into a distance."""


class Scoring(NamedTuple):
    """Requests that are searched together, each with a top-k heap."""

    examples: Floats
    offsets: Longs
    """Request i has `examples[offsets[i]:offsets[i + 1]]`."""
    masks: Mask
    """[mask, row]"""
    mask_numbers: Longs
    """Each request's mask, or -1 if it has none."""
    boosts: Doubles
    """One for each row, or `NO_BOOSTS`."""
    after: Position
    """Only rows that come after this position are wanted."""
    rules: DistanceRules


@helper
def is_allowed_for(scoring: Scoring, request: int, item: int) -> bool:
    number = scoring.mask_numbers[request]
    return bool(number < 0 or scoring.masks[number, item])


@helper
def boost_of(scoring: Scoring, item: int) -> float:
    return float(scoring.boosts[item]) if len(scoring.boosts) else 0.0


@helper
def distance_window(
    scoring: Scoring, topk: TopK, params: SearchParams, request: int, boosts: tuple[float, float]
) -> tuple[float, float]:
    """The distances at which a row could still become a hit, if its boost is in this range."""
    best, worst = scoring.after[0], topk.keys[request, 0] if is_full(topk, request) else np.inf
    least = best + boosts[0] - _ROUNDING * (abs(best) + abs(boosts[0]))
    most = worst + boosts[1] + _ROUNDING * (abs(worst) + abs(boosts[1]))
    low, high = (least, most) if params.sign > 0 else (-most, -least)
    return max(low, params.low), min(high, params.high)


@helper
def score_row(
    scoring: Scoring,
    topk: TopK,
    params: SearchParams,
    view: SegmentView,
    request: int,
    row: int,
    examples: Longs,
) -> None:
    """Compute an allowed row's key, and keep the row if it is among the best and breaks no rule.

    `examples` has the numbers of those that may be the closest.
    """
    item, closest = view.offset + row, np.inf
    if is_skipped(topk, request, item):
        return
    boost = boost_of(scoring, item)
    low, high = distance_window(scoring, topk, params, request, (boost, boost))
    for example in examples:
        closest = min(closest, distance(view.metric, scoring.examples, example, view.vectors, row))
        if closest < low:
            return
    key, (after_key, after_item) = params.sign * closest - boost, scoring.after
    is_wanted = closest <= high and precedes(after_key, after_item, key, item)
    if is_wanted and first_passing(scoring.rules, view.vectors, row, row + 1) == row:
        keep_if_best(topk, request, key, item)


@unchecked
@kernel
def score_all_rows(
    scoring: Scoring, topk: TopK, params: SearchParams, view: SegmentView, requests: Longs
) -> None:
    """Brute force, for some of the requests."""
    for request in requests:
        examples = np.arange(scoring.offsets[request], scoring.offsets[request + 1])
        for row in range(len(view.vectors)):
            if is_allowed_for(scoring, request, view.offset + row):
                score_row(scoring, topk, params, view, request, row, examples)
