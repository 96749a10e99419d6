"""The bounds that RaBitQ codes give: a row's estimated surrogate, plus or minus its error margin.

With the symbols of this package, and of `ivf.partition.Residuals`, the estimate is

    s(q, c) + bias − 2 (f · ⟨y, q⟩ − ⟨q, ĉ⟩ · ⟨e, ĉ⟩),

where ĉ is the direction of the cell's centre. The last term removes the error along it.
"""

import math
from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Floats, Record
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.hadamard import GROUP
from nearfar_engine.kernels.jit import helper, subroutine
from nearfar_engine.kernels.lanes import LANES, Lanes, element, load, multiply_add, prefetch, splat
from nearfar_engine.scoring.query import BEST, SearchParams
from nearfar_engine.sources.ivf.bounds import Context, cell_bound, list_window
from nearfar_engine.sources.ivf.candidates import Candidates
from nearfar_engine.sources.ivf.rabitq.codes import BIAS, CENTRE_ERROR, FACTOR, TERMS, RabitqCodes
from nearfar_engine.sources.ivf.rabitq.queries import RotatedQueries, four_bit_product

_SAFETY = 0.75
"""The share of the allowed misses that is used, since the errors are only close to normal."""
_FEW_HITS = 10
"""Similar queries share their hits and their errors, so one lost hit could lower the recall of a
whole index. With fewer hits than this to average over, the share shrinks in proportion."""
_FOUR_BIT_SHARE, _PREFIX_SHARE = 0.02, 0.6
"""Of the misses. A stage that does more of the work gains more from a narrow margin."""
_CODES_AHEAD, _BLOCKS_AHEAD = 16, 24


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


class SignBound(NamedTuple):
    """For one query and one cell. A row with this sum of table entries is likely to lie at
    base + bias + along · centre error + f · (weight · sum + offset) ± (f · error + slack)."""

    base: float
    slack: float
    along: float
    weight: float
    offset: float
    error: float


@helper
def sign_variance(signs: int, width: int, square: float, step: float) -> float:
    """The variance of ⟨y, q⟩ for the first m signs of D, with f = 1 and |q|² = `square`.

    |e|² is m − ⟨y, r⟩² / |r|², and a coordinate's mean size is |r| √(2 / (π D)). Rounding to
    `step` adds step² / 12 for each table.
    """
    of_signs = square * signs * (1 - 2 / math.pi * signs / width) / (width - 1)
    return of_signs + signs / 4 * step**2 / 12


@helper
def sign_bound(
    context: Context, query: int, cell: int, scales: Record, groups: int, width: int, margin: float
) -> SignBound:
    """For the prefix, which is one group of signs, or for all groups of a rotation's `width`."""
    partition, prepared = context.partition, context.prepared
    centre = cell_bound(context, query, cell)
    centre_length, square = partition.cells[cell].length, prepared.scalars[query].length ** 2
    along = np.float64(prepared.to_centres[query, cell] / centre_length) if centre_length else 0.0
    orthogonal_square = max(square - along**2, 0.0) + 4 * partition.pca.rounding * square
    variance = sign_variance(groups * GROUP, width, orthogonal_square, scales.step)
    error = 2 * margin * math.sqrt(variance)
    zero = scales.prefix_zero if groups == 1 else scales.zero
    return SignBound(centre.base, centre.slack, 2 * along, -2 * scales.step, 2 * zero, error)


@helper
def estimate_by_signs(
    bound: SignBound, terms: Floats, block: int, sums: Lanes
) -> tuple[Lanes, Lanes]:
    """The estimated surrogates of a block's rows, and their error margins."""
    at = block * TERMS * LANES
    for term in range(TERMS):
        prefetch(terms, at + (_BLOCKS_AHEAD * TERMS + term) * LANES)
    factors, known = load(terms, at + FACTOR * LANES), load(terms, at + BIAS * LANES) + bound.base
    known = multiply_add(load(terms, at + CENTRE_ERROR * LANES), bound.along, known)
    products = multiply_add(sums, bound.weight, splat(np.float32(bound.offset)))
    errors = multiply_add(factors, bound.error, splat(np.float32(bound.slack)))
    return multiply_add(products, factors, known), errors


@subroutine
def bound_by_four_bits(
    context: Context,
    codes: RabitqCodes,
    rotated: RotatedQueries,
    lists: Candidates,
    query: int,
    number: int,
) -> None:
    """Give the rows of the list with this `number` finer bounds, or NaN if they cannot be hits."""
    slots, words = lists.slots[number, : lists.sizes[number]], codes.four_bits.shape[1]
    values, weights, scales = lists.estimates[number], rotated.weights[query], rotated.scales[query]
    for at in range(-_CODES_AHEAD, len(slots)):
        if at + _CODES_AHEAD < len(slots):
            coming = wide(element(slots, at + _CODES_AHEAD))
            prefetch(codes.four_bit_terms, coming * codes.four_bit_terms.shape[1])
            for word in range(0, words, LANES):
                prefetch(codes.four_bits, coming * words + word)
        if at >= 0:
            values[at] = four_bit_product(codes.four_bits, wide(element(slots, at)), weights)
    low, high = list_window(context, query)
    for at in range(len(slots)):
        slot = np.uint32(slots[at])
        cell = wide(np.uint32(context.partition.block_cells[slot // LANES]))
        centre, terms = cell_bound(context, query, cell), codes.four_bit_terms[slot]
        product = terms[FACTOR] * (values[at] * scales.weight_step - scales.weight_zero)
        estimate = centre.base + terms[BIAS] - 2 * product
        error = 2 * terms[FACTOR] * scales.four_bit_error + centre.slack
        is_open = (estimate - error <= high) & (estimate + error >= low)
        values[at] = -context.search.params.sign * estimate if is_open else np.nan
        lists.optimistic[number, at] = values[at] + error
