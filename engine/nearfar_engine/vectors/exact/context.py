"""What every step of a scan is given, and a query's current threshold in terms of scores."""

import math
from typing import NamedTuple

from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.jit import helper
from nearfar_engine.vectors.core.metrics import MANHATTAN, prefetch_row
from nearfar_engine.vectors.core.topk import SearchParams, SegmentView, TopK, rerank, window
from nearfar_engine.vectors.exact.queries import PreparedQueries
from nearfar_engine.vectors.ivf.partition import Partition
from nearfar_engine.vectors.ivf.transform import score_at

Scores = tuple[float, float]
"""The least and the greatest score of a range."""


class Context(NamedTuple):
    partition: Partition
    prepared: PreparedQueries
    topk: TopK
    params: SearchParams
    segment: SegmentView


@helper
def scores_of(context: Context, query: int, distances: Scores) -> Scores:
    scalars, metric = context.prepared.scalars[query], context.segment.metric
    low, high = distances
    return score_at(metric, low, scalars.gain, scalars.shift), score_at(
        metric, high, scalars.gain, scalars.shift
    )


@helper
def score_window(context: Context, query: int) -> Scores:
    """The scores at which a row could still become a hit. For Manhattan they are plain distances,
    as its codes give them, whereas the bounds of cells are on squares."""
    low, high = scores_of(context, query, window(context.topk, context.params, query))
    if context.segment.metric != MANHATTAN:
        return low, high
    return math.sqrt(max(low, 0.0)), math.sqrt(max(high, 0.0))


@helper
def threshold(context: Context, scores: Scores) -> float:
    """The optimistic bound that a row needs in order to score within `scores`.

    A row's *optimistic bound* is the best score that it could have, signed so that more is better.
    """
    return -scores[1] if context.params.sign > 0 else scores[0]


@helper
def prefetch_slot(context: Context, slot: int) -> None:
    prefetch_row(context.segment.vectors, wide(context.partition.rows[slot]))


@helper
def rerank_slot(context: Context, query: int, slot: int) -> None:
    rerank(context.topk, context.params, context.segment, query, wide(context.partition.rows[slot]))
