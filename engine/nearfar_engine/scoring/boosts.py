"""What is added to the scores of a segment's rows: a value for a row, and bounds for many rows.

The bounds come from *ranges*: the least and the greatest number of a column in the whole segment,
in each of its cells, and in each of its blocks, in that order.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Longs
from nearfar_engine.columns.layers import NO_LAYERS, PackedLayers
from nearfar_engine.columns.terms import NO_TERMS, Terms, sum_for_row, term_range
from nearfar_engine.kernels.jit import helper
from nearfar_engine.kernels.pointers import addresses_of, array_at

Span = tuple[float, float]
"""A least and a greatest value."""
WHOLE_SEGMENT = 0
"""The number of its range."""


class Boosts(NamedTuple):
    values: Doubles
    """One for each row. If there are none, the terms give them."""
    terms: Terms
    layers: PackedLayers
    ranges: Longs
    """The `addresses_of` the ranges of the values, or of each term. Empty without an index."""


NO_BOOSTS = Boosts(np.zeros(0), NO_TERMS, NO_LAYERS, addresses_of([]))


@helper
def boost_of(boosts: Boosts, row: int) -> float:
    if len(boosts.terms.paths):
        return sum_for_row(boosts.layers, boosts.terms, row)
    return float(boosts.values[row]) if len(boosts.values) else 0.0


@helper
def has_ranges(boosts: Boosts) -> bool:
    return len(boosts.ranges) > 0


@helper
def boost_span(boosts: Boosts, number: int) -> Span:
    """Bounds on the boosts in a range. It adds up as `boost_of` does, and so rounds alike."""
    least = most = 0.0
    for term in range(len(boosts.ranges) // 2):
        ranges = array_at(boosts.ranges, term, np.float64)
        low, high = ranges[2 * number], ranges[2 * number + 1]
        if len(boosts.terms.paths):
            low, high = term_range(boosts.terms, term, low, high)
        least, most = least + low, most + high
    return least, most
