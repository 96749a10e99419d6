"""What every step of a scan is given, and a query's current threshold in terms of surrogates."""

import math
from typing import NamedTuple

from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.jit import helper
from nearfar_engine.scoring.metrics import MANHATTAN, prefetch_row
from nearfar_engine.scoring.topk import SearchParams, SegmentView, TopK, rerank, window
from nearfar_engine.sources.ivf.exact.queries import PreparedQueries
from nearfar_engine.sources.ivf.partition import Partition
from nearfar_engine.sources.ivf.transform import to_surrogate

Span = tuple[float, float]
"""The least and the greatest surrogate of a range."""


class Context(NamedTuple):
    partition: Partition
    prepared: PreparedQueries
    topk: TopK
    params: SearchParams
    segment: SegmentView


@helper
def as_surrogates(context: Context, query: int, distances: Span) -> Span:
    scalars, metric = context.prepared.scalars[query], context.segment.metric
    low, high = distances
    return to_surrogate(metric, low, scalars.gain, scalars.shift), to_surrogate(
        metric, high, scalars.gain, scalars.shift
    )


@helper
def surrogate_window(context: Context, query: int) -> Span:
    """The surrogates at which a row could still become a hit. For Manhattan they are plain distances,
    as its codes give them, whereas the bounds of cells are on squares."""
    low, high = as_surrogates(context, query, window(context.topk, context.params, query))
    if context.segment.metric != MANHATTAN:
        return low, high
    return math.sqrt(max(low, 0.0)), math.sqrt(max(high, 0.0))


@helper
def threshold(context: Context, span: Span) -> float:
    """The optimistic bound that a row needs in order to lie within `span`.

    A row's *optimistic bound* is the best surrogate that it could have, signed so that more is better.
    """
    return -span[1] if context.params.sign > 0 else span[0]


@helper
def prefetch_slot(context: Context, slot: int) -> None:
    prefetch_row(context.segment.vectors, wide(context.partition.rows[slot]))


@helper
def rerank_slot(context: Context, query: int, slot: int) -> None:
    rerank(context.topk, context.params, context.segment, query, wide(context.partition.rows[slot]))
