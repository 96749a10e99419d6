"""The bounds that signs give: a row's estimated score, plus or minus its error margin.

With the symbols of this package, and of `ivf.partition.Residuals`, the estimate is

    score(q, c) + bias − 2 (f · ⟨y, q⟩ − ⟨q, ĉ⟩ · ⟨e, ĉ⟩),

where ĉ is the direction of the cell's centre. The last term removes the error along it.
"""

import math
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Floats, Record
from nearfar_engine.kernels.hadamard import GROUP
from nearfar_engine.kernels.jit import helper
from nearfar_engine.kernels.lanes import LANES, Lanes, load, multiply_add, splat
from nearfar_engine.vectors.approximate.codes import (
    BIAS,
    CENTRE_ERROR,
    FACTOR,
    TERMS,
    RabitqCodes,
    sign_variance,
)
from nearfar_engine.vectors.exact.queries import PreparedQueries
from nearfar_engine.vectors.ivf.partition import Partition


class SignBound(NamedTuple):
    """For one query and one cell. With `sum` the row's sum of table entries, a row is likely to
    score score(q, c) + bias + along · centre error + f · (weight · sum + offset ± error)."""

    along: float
    weight: float
    offset: float
    error: float


@helper
def split_query(
    partition: Partition, prepared: PreparedQueries, query: int, cell: int
) -> tuple[float, float]:
    """The query's component in the direction of the centre, and the squared length of its rest."""
    centre_length, square = partition.cells[cell].length, prepared.scalars[query].length ** 2
    along = np.float64(prepared.to_centres[query, cell] / centre_length) if centre_length else 0.0
    return along, max(square - along**2, 0.0) + 4 * partition.pca.rounding * square


@helper
def sign_bound(
    codes: RabitqCodes, scales: Record, split: tuple[float, float], groups: int, margin: float
) -> SignBound:
    """For the prefix, which is one group of signs, or for all groups."""
    along, rest = split
    variance = sign_variance(groups * GROUP, len(codes.signs) * GROUP, rest, scales.step)
    zero = scales.prefix_zero if groups == 1 else scales.zero
    return SignBound(2 * along, -2 * scales.step, 2 * zero, 2 * margin * math.sqrt(variance))


@helper
def estimate_block(bound: SignBound, terms: Floats, block: int, sums: Lanes) -> tuple[Lanes, Lanes]:
    """The estimated scores of a block's rows, less that of the centre, and their error margins."""
    at = block * TERMS * LANES
    factors, biases = load(terms, at + FACTOR * LANES), load(terms, at + BIAS * LANES)
    known = multiply_add(load(terms, at + CENTRE_ERROR * LANES), bound.along, biases)
    products = multiply_add(sums, bound.weight, splat(np.float32(bound.offset)))
    return multiply_add(products, factors, known), factors * bound.error
