"""What every step of a scan is given, and a query's window in terms of surrogates."""

import math
from typing import NamedTuple

from nearfar_engine.arrays import Doubles
from nearfar_engine.kernels.jit import helper
from nearfar_engine.scoring.boosts import Span, boost_span
from nearfar_engine.scoring.metrics import MANHATTAN
from nearfar_engine.scoring.rerank import Search, window
from nearfar_engine.sources.ivf.partition import Partition
from nearfar_engine.sources.ivf.queries import PreparedQueries
from nearfar_engine.sources.ivf.transform import to_surrogate


class Context(NamedTuple):
    search: Search
    partition: Partition
    prepared: PreparedQueries
    listed_boosts: Doubles
    """The least and the greatest boost that a listed candidate can have."""


@helper
def boosts_in_cell(context: Context, cell: int) -> Span:
    return boost_span(context.search.boosts, 1 + cell)


@helper
def boosts_in_block(context: Context, block: int) -> Span:
    return boost_span(context.search.boosts, 1 + len(context.partition.cells) + block)


@helper
def as_surrogates(context: Context, example: int, distances: Span) -> Span:
    scalars, metric = context.prepared.scalars[example], context.search.metric
    low = to_surrogate(metric, distances[0], scalars.gain, scalars.shift)
    return low, to_surrogate(metric, distances[1], scalars.gain, scalars.shift)


@helper
def code_window(context: Context, query: int, boosts: Span) -> Span:
    """The `window` in the unit of the codes. That is the surrogate; but for Manhattan it is the
    plain distance, whereas the bounds of cells are on its square."""
    low, high = as_surrogates(context, query, window(context.search, query, boosts))
    if context.search.metric != MANHATTAN:
        return low, high
    return math.sqrt(max(low, 0.0)), math.sqrt(max(high, 0.0))


@helper
def list_window(context: Context, query: int) -> Span:
    """The `code_window` that holds for all listed candidates."""
    return code_window(context, query, (context.listed_boosts[0], context.listed_boosts[1]))


@helper
def threshold(context: Context, span: Span) -> float:
    """The optimistic bound that a row needs in order to lie within `span`.

    A row's *optimistic bound* is the best surrogate that it could have, signed so that more is
    better.
    """
    return -span[1] if context.search.params.sign > 0 else span[0]
