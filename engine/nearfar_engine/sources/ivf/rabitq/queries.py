"""Queries prepared for RaBitQ codes: rotated, and then quantised for each kind of code.

Every four signs index a table of the 16 values ±q₀ ± q₁ ± q₂ ± q₃. A table is shifted so that its
least value is 0, and rounded to bytes. Four-bit codes meet the coordinates as signed bytes. Both
roundings add a little variance to the estimates, which the margins allow for.

One instruction looks up four tables for 16 rows. Each step is a short loop of its own over the
blocks, since a CPU overlaps short chains of dependent instructions far better than long ones.
"""

import math
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Floats, Ints, Record
from nearfar_engine.kernels.bytewise import (
    add_products,
    add_quarters,
    finish,
    high_nibbles,
    look_up,
)
from nearfar_engine.kernels.hadamard import GROUP
from nearfar_engine.kernels.jit import helper, kernel, subroutine
from nearfar_engine.kernels.lanes import (
    LANES,
    Lanes,
    element,
    load,
    prefetch,
    splat,
    store,
    to_float,
    total,
)
from nearfar_engine.kernels.scratch import aligned_words
from nearfar_engine.scoring.metrics import length_of
from nearfar_engine.sources.ivf.queries import quantise
from nearfar_engine.sources.ivf.rabitq.codes import FOUR_BIT_MIDDLE, Rotation, rotate

GROUPS_PER_RUN = 3
"""The groups of 128 signs whose table entries add up in bytes, before the sums are widened."""

_SCALES = np.dtype(
    [
        ("step", np.float64),  # a product with signs is step · (the sum of entries) − zero
        ("zero", np.float64),
        ("prefix_zero", np.float64),
        ("weight_step", np.float64),  # likewise for four-bit codes and the weights
        ("weight_zero", np.float64),
        ("four_bit_error", np.float64),  # the error margin of that product
    ]
)
_TABLES_PER_RUN = GROUPS_PER_RUN * GROUP // 4
_LEAST_STEP = 1e-37
_SIGNS = np.where(np.arange(16) >> np.arange(4)[:, None] & 1, 1, -1).astype(np.float32)
_NIBBLES = 0x0F0F0F0F
_BLOCK_WORDS = 4 * LANES
_AHEAD = 24 * _BLOCK_WORDS
"""About a cell. The hardware does not foresee that the groups are read in turn."""


class RotatedQueries(NamedTuple):
    tables: Ints
    """[query, word]. Each load of signs has two loads of tables: for the low and for the high
    halves of its bytes."""
    weights: Ints
    """[query, word]: the coordinates, four bytes a word."""
    scales: Array
    """One `_SCALES` record a query. Its step is 0 until the query has been rotated."""
    scratch: Floats


@kernel
def new_rotated_queries(queries: int, width: int) -> RotatedQueries:
    return RotatedQueries(
        aligned_words(queries * width).reshape(queries, width),
        aligned_words(queries * width // 4).reshape(queries, width // 4),
        np.zeros(queries, _SCALES),
        np.empty((2, width), np.float32),
    )


@subroutine
def rotate_query(
    rotation: Rotation, point: Floats, rotated: RotatedQueries, query: int, four_bit_margin: float
) -> None:
    result, scales = rotated.scratch[0], rotated.scales[query]
    rotate(rotation, point, result, rotated.scratch[1])
    _fill_tables(result, rotated.tables[query], scales)
    step, _, weight_sum = quantise(result, rotated.weights[query])
    scales.weight_step, scales.weight_zero = step, FOUR_BIT_MIDDLE * weight_sum * step
    # For f = 1, which is about the code's own step, |e|² is D / 12. The weights' rounding meets
    # codes of at most 7.5.
    width, square = len(result), length_of(result) ** 2
    variance = width / 12 * (square / (width - 1) + (FOUR_BIT_MIDDLE * step) ** 2)
    scales.four_bit_error = four_bit_margin * math.sqrt(variance)


@helper
def _fill_tables(point: Floats, tables: Ints, scales: Record) -> None:
    scales.step, zero = _table_step(point), 0.0
    entries, per_step = tables.view(np.uint8), np.float32(1 / scales.step)
    for table in range(len(point) // 4):
        (load, byte), half = divmod(table >> 1, 4), table & 1
        start, shift = ((2 * load + half) * 4 + byte) * 16, _shift(point, table)
        a, b, c, d = point[4 * table : 4 * table + 4]
        for code in range(16):
            value = a * _SIGNS[0, code] + b * _SIGNS[1, code] + c * _SIGNS[2, code]
            value += d * _SIGNS[3, code] + shift
            entries[np.uint32(start + code)] = np.int32(value * per_step + np.float32(0.5))
        zero += shift
        if table == GROUP // 4 - 1:
            scales.prefix_zero = zero
    scales.zero = zero


@helper
def _table_step(point: Floats) -> float:
    """The least at which no sum passes 255. Each of a load's four bytes has a sum of its own, to
    which two tables add, and rounding adds up to a half to each entry."""
    count, largest = len(point) // 4, 0.0
    for run in range(0, count, _TABLES_PER_RUN):
        for byte in range(4):
            most = 0.0
            for table in range(run + 2 * byte, min(run + _TABLES_PER_RUN, count), 8):
                most += 2 * (_shift(point, table) + _shift(point, table + 1))
            largest = max(largest, most)
    return max(largest / (254 - _TABLES_PER_RUN / 8), _LEAST_STEP)


@helper
def _shift(point: Floats, table: int) -> float:
    """The size of a table's least value."""
    a, b, c, d = point[4 * table : 4 * table + 4]
    size: float = (abs(a) + abs(b)) + (abs(c) + abs(d))
    return size


class Sums(NamedTuple):
    """Sums of table entries, with a load for each block that is read."""

    octets: Ints
    """Of the last run of groups: four bytes a row, which are yet to be added up."""
    earlier: Floats
    """Of the runs before it."""


@helper
def add_up_entries(signs: Ints, groups: int, tables: Ints, blocks: Ints, sums: Sums) -> None:
    """For the rows of `blocks`, over the first groups of signs. `sums_at` gives the results."""
    for group in range(groups):
        if group and group % GROUPS_PER_RUN == 0:
            for at in range(len(blocks)):
                store(sums.earlier, at * LANES, sums_at(sums, group, at))
        _look_up_group(signs, group, tables, blocks, sums.octets)


@helper
def sums_at(sums: Sums, groups: int, position: int) -> Lanes:
    last = to_float(add_quarters(load(sums.octets, position * LANES)))
    return last + load(sums.earlier, position * LANES) if groups > GROUPS_PER_RUN else last


@helper
def _look_up_group(signs: Ints, group: int, tables: Ints, blocks: Ints, octets: Ints) -> None:
    """The group's eight loads of tables stay in registers."""

    def pair(part: int) -> tuple[Lanes, Lanes]:
        at = (8 * group + 2 * part) * LANES
        return load(tables, at), load(tables, at + LANES)

    def entries(at: int, low_and_high: tuple[Lanes, Lanes]) -> Lanes:
        prefetch(signs, at + _AHEAD)
        both, (low, high) = load(signs, at), low_and_high
        return look_up(low, both & _NIBBLES) + look_up(high, high_nibbles(both))

    a, b, c, d = pair(0), pair(1), pair(2), pair(3)
    for position in range(len(blocks)):
        at = (group * signs.shape[1] + element(blocks, position)) * _BLOCK_WORDS
        first = entries(at, a) + entries(at + LANES, b)
        found = first + (entries(at + 2 * LANES, c) + entries(at + 3 * LANES, d))
        if group % GROUPS_PER_RUN:
            found += load(octets, position * LANES)
        store(octets, position * LANES, found)


@helper
def four_bit_product(words: Ints, slot: int, weights: Ints) -> float:
    sums = zero = splat(np.int32(0))
    for word in range(0, words.shape[1], LANES):
        both = load(words, slot * words.shape[1] + word)
        low = add_products(zero, both & _NIBBLES, load(weights, 2 * word))
        sums += finish(add_products(low, high_nibbles(both), load(weights, 2 * word + LANES)))
    return np.float64(total(to_float(sums)))
