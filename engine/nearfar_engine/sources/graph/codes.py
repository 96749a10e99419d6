"""Four-bit codes of the graph's nodes, and the surrogates that a query estimates from them.

A point x is stored as x̂ = c + f·y. Here c is the centre of its cell, y has four bits for each
coordinate of the randomly rotated residual, and f is RaBitQ's factor. The centres are coded in the
same way, from the origin. The surrogate is that of `ivf/transform.py`, and its estimate

    |q|² + bias − 2⟨q, x̂⟩, with bias = 2⟨x, x̂⟩ − |x|²,

is off by 2⟨x̂ − x, x − q⟩. So the error shrinks as the query nears the point. Under `dot` the
estimate is −2⟨q, x̂⟩ alone.
"""

import math
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Doubles, Floats, Ints, aligned_zeros
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import LANES, element, prefetch
from nearfar_engine.kernels.scratch import aligned_words
from nearfar_engine.scoring.metrics import DOT
from nearfar_engine.sources.ivf.queries import SCALARS, quantise, transform_query
from nearfar_engine.sources.ivf.rabitq.codes import (
    FOUR_BIT_MIDDLE,
    Rotation,
    pack_four_bits,
    rotate,
    rotate_all,
    to_four_bits,
)
from nearfar_engine.sources.ivf.rabitq.queries import four_bit_product
from nearfar_engine.sources.ivf.transform import Transform, to_surrogate
from nearfar_engine.task import Task

TERMS = np.dtype([("bias", np.float32), ("factor", np.float32), ("cell", np.int32)])

_DEVIATIONS = 2.5
"""The standard deviations in an error margin."""


class Codes(NamedTuple):
    rotation: Rotation
    words: Ints
    """[node, word]"""
    terms: Array
    """One `TERMS` record a node."""
    centre_words: Ints
    centre_terms: Array
    """A centre's bias is the mean |x|² of its cell, so that it gets the cell's mean surrogate."""


def encode(metric: int, points: Floats, cells: Ints, rng: np.random.Generator, task: Task) -> Codes:
    """`cells` has each point's cell, in rising order and with no cell left out."""
    rotation = Rotation.random(points.shape[1], rng)
    members, width = np.split(points, np.flatnonzero(np.diff(cells)) + 1), rotation.orders.shape[1]
    means = np.array([own.mean(axis=0, dtype=np.float64) for own in members], np.float32)
    centre_terms = np.zeros(len(members), TERMS)
    centre_words, centre_terms["factor"], centres = _quantised(rotate_all(rotation, means))
    centre_terms["bias"] = [np.vecdot(own, own).mean() for own in members]
    words, terms = aligned_zeros((len(points), width // 8), np.int32), np.zeros(len(points), TERMS)
    terms["cell"] = cells

    def encode_some(some: slice) -> None:
        rotated, own_centres = rotate_all(rotation, points[some]), centres[cells[some]]
        words[some], terms["factor"][some], residuals = _quantised(rotated - own_centres)
        terms["bias"][some] = np.vecdot(rotated, 2 * (own_centres + residuals) - rotated)

    task.map_rows(encode_some, len(points), width)
    if metric == DOT:
        terms["bias"] = centre_terms["bias"] = 0
    return Codes(rotation, words, terms, centre_words, centre_terms)


def _quantised(rotated: Floats) -> tuple[Ints, Floats, Floats]:
    """The packed codes y, their factors f, and the vectors f·y that they stand for."""
    levels = to_four_bits(rotated)
    centred = levels - np.float32(FOUR_BIT_MIDDLE)
    factors = np.vecdot(rotated, rotated) / np.vecdot(centred, rotated).clip(1e-30)
    return pack_four_bits(levels), factors, centred * factors[:, None]


class PreparedQuery(NamedTuple):
    """The arrays of one query at a time."""

    scalars: Array
    """One `SCALARS` record."""
    weights: Ints
    """The rotated point, in signed bytes."""
    cell_bases: Floats
    """For each cell, the terms of a surrogate that all its nodes share: |q|² − 2⟨q, c⟩."""
    cell_means: Floats
    """For each cell, the mean surrogate of its nodes."""
    in_float64: Doubles
    scratch: Floats


@kernel
def new_prepared_query(codes: Codes, dim: int) -> PreparedQuery:
    width, cells = codes.rotation.orders.shape[1], len(codes.centre_terms)
    return PreparedQuery(
        np.empty(1, SCALARS),
        aligned_words(width // 4),
        np.empty(cells, np.float32),
        np.empty(cells, np.float32),
        np.empty(dim),
        np.zeros((3, width), np.float32),
    )


@helper
def prepare(transform: Transform, codes: Codes, vector: Floats, prepared: PreparedQuery) -> None:
    scalars, point, rotated = prepared.scalars[0], prepared.scratch[0], prepared.scratch[1]
    transform_query(transform, vector, prepared.in_float64, point, scalars)
    rotate(codes.rotation, point, rotated, prepared.scratch[2])
    scalars.step, scalars.error, scalars.offset = quantise(rotated, prepared.weights)
    square = 0.0 if transform.metric == DOT else _rounded_square(prepared)
    for cell in range(len(codes.centre_terms)):
        prepared.cell_bases[cell] = four_bit_product(codes.centre_words, cell, prepared.weights)
    for cell, terms in enumerate(codes.centre_terms):
        base = square - 2 * terms.factor * _centred(prepared, prepared.cell_bases[cell])
        prepared.cell_bases[cell], prepared.cell_means[cell] = base, base + terms.bias


@helper
def _rounded_square(prepared: PreparedQuery) -> float:
    """|q̂|² − |q̂ − q|² for the rounded query q̂. In place of |q|², it makes the error from that
    rounding shrink with the distance too."""
    scalars, levels, total = prepared.scalars[0], prepared.weights.view(np.int8), 0
    for at in range(len(levels)):
        total += levels[at] * levels[at]
    return float(total * scalars.step**2 - scalars.error**2)


@helper
def _centred(prepared: PreparedQuery, product: float) -> float:
    """⟨q, y⟩, from the product of the weights with codes that run from 0 to 15."""
    scalars = prepared.scalars[0]
    return float((product - FOUR_BIT_MIDDLE * scalars.offset) * scalars.step)


@helper
def estimate(codes: Codes, prepared: PreparedQuery, node: int) -> float:
    terms = codes.terms[np.uint64(node)]
    product = _centred(prepared, four_bit_product(codes.words, node, prepared.weights))
    return float(element(prepared.cell_bases, terms.cell) + terms.bias - 2 * terms.factor * product)


@helper
def prefetch_node(codes: Codes, node: int) -> None:
    prefetch(codes.terms, node)
    for word in range(0, codes.words.shape[1], LANES):
        prefetch(codes.words, node * codes.words.shape[1] + word)


@helper
def error_margin(metric: int, factor: float, prepared: PreparedQuery, surrogate: float) -> float:
    """Of a node's estimated surrogate. Rounding adds step² / 12 of variance to each coordinate, and
    a code's step is about its factor."""
    scalars = prepared.scalars[0]
    apart = 1.0 if metric == DOT else math.sqrt(max(surrogate, 0.0)) + scalars.error
    deviation = 2 * apart * math.sqrt((factor**2 + scalars.step**2) / 12)
    return float(_DEVIATIONS * deviation + scalars.floor)


@helper
def surrogate_of(metric: int, prepared: PreparedQuery, distance: float) -> float:
    return to_surrogate(metric, distance, prepared.scalars[0].gain, prepared.scalars[0].shift)
