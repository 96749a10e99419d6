"""What an outline says of a query's scores: of a block's, of a row's, and of a row's in detail.

Keys here are scores times the goal's sign, so the lower the better. A margin is an error's
standard deviation times the root of the dimension, which makes a cap on it a cosine, as in
`bounds`. None is a proof: calibration finds the caps.
"""

import math
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Ints, Longs
from nearfar_engine.kernels.bytewise import upper_product
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import (
    LANES,
    Lanes,
    element,
    load,
    prefetch,
    splat,
    store,
)
from nearfar_engine.vectors.approximate.outline import (
    CODE_ZERO,
    DETAIL_RUN,
    DETAIL_ZERO,
    ROUNDING_LOSS,
    Outline,
)
from nearfar_engine.vectors.exact.bounds import scores_of
from nearfar_engine.vectors.exact.products import TABLE_RUN, Two, four_bit_product, table_sums
from nearfar_engine.vectors.exact.queries import PreparedQueries, product
from nearfar_engine.vectors.ivf.partition import Partition

SETTLED = 2**15 - 1
"""A mark that no limit reaches."""

_SECOND_LEVELS, _FIRST_LEVELS = np.array(np.divmod(np.arange(16), 4), np.float32) - CODE_ZERO


class View(NamedTuple):
    """How integer sums give one query's keys, and how far off those may be."""

    sign: float
    unit: float
    """Of a row's *mark*, an integer that rises with its key, at a spread of 1."""
    zero: float
    """The mark of a row with its block's typical key."""
    gearing: int
    """The marks that 65,536 grains make."""
    detail_weight: float
    detail_zero: float
    block_margin: float
    row_margin: float
    """This and the last are for a spread of 1."""
    detail_margin: float
    """For a step of 1."""
    is_strange: bool
    """Whether the query lies further off the axes than rows do, so that no calibration holds."""


class Lens(NamedTuple):
    """The arrays that belong to a view; each query overwrites them."""

    point: Floats
    along: Floats
    tables: Ints
    detail_weights: Ints
    typical: Floats
    """For each block, the mean of its keys."""
    hopes: Floats
    """For each block, the best key that it is likely to hold; then a load of NaN."""


@kernel
def new_lens(outline: Outline) -> Lens:
    axes, width = outline.axes.directions.shape
    return Lens(
        np.empty(width, np.float32),
        np.empty(axes, np.float32),
        np.empty(2 * axes, np.int32),
        np.zeros((width + DETAIL_RUN) // 4, np.int32),
        np.empty(len(outline.means), np.float32),
        np.empty(len(outline.means), np.float32),
    )


@helper
def view_of(
    outline: Outline, prepared: PreparedQueries, query: int, sign: float, lens: Lens
) -> View:
    axes, own, weights = outline.axes, prepared.scalars[query], prepared.weights[query]
    levels = weights.view(np.int8)
    for word in range(len(weights)):
        lens.detail_weights[word] = weights[word]
    for column in range(len(levels)):
        lens.point[column] = levels[column] * own.step
    left_out, kept = own.length**2, 0.0
    for axis in range(len(axes.units)):
        coordinate = product(axes.directions[axis], lens.point) * axes.units[axis]
        lens.along[axis] = scaled = -sign * coordinate * axes.deviations[axis]
        left_out, kept = left_out - coordinate**2, kept + scaled**2
    # With a step above the grain, the gearing fits in 16 bits.
    step, zero = _fill_tables(lens.along, 1.001 * axes.grain, lens.tables)
    rounding = step**2 * len(lens.along) / 24
    unseen, dim = max(left_out, 0.0) * axes.rest, len(levels)
    return View(
        sign,
        2 * step,
        zero - 0.5,
        round(sign * 2**15 * axes.grain / step),
        -2 * sign * own.step,
        DETAIL_ZERO * own.offset,
        2 * math.sqrt(dim * (kept + unseen)),
        2 * math.sqrt(dim * (ROUNDING_LOSS * kept + rounding + unseen)),
        2 * math.sqrt(dim * (own.length**2 / 12 + (DETAIL_ZERO * own.error) ** 2)),
        left_out > axes.usual * own.length**2,
    )


@helper
def _fill_tables(along: Floats, least: float, tables: Ints) -> tuple[float, float]:
    """For each two axes, the products with their 16 codes. Gives their unit, and the sum for 0."""
    widest, entries, zero = 0.0, tables.view(np.uint8), 0.0
    for run in range(0, len(along), 16 * TABLE_RUN):
        for quarter in range(run, run + 16, 4):
            size = 0.0
            for at in range(quarter, min(quarter + 16 * TABLE_RUN, len(along)), 16):
                size += (abs(along[at]) + abs(along[at + 1])) + (
                    abs(along[at + 2]) + abs(along[at + 3])
                )
            widest = max(widest, size)
    # A quarter takes two entries a word, and rounding adds up to a half to each.
    step = max(2 * CODE_ZERO * widest / (254 - TABLE_RUN), least)
    for pair in range(len(along) // 2):
        first, second = np.float32(along[2 * pair] / step), np.float32(along[2 * pair + 1] / step)
        at = LANES * (pair & -8 | (pair & 1) << 2 | pair >> 1 & 3)
        middle = (abs(first) + abs(second)) * np.float32(CODE_ZERO)
        zero += float(middle)
        for code in range(LANES):
            product = first * _FIRST_LEVELS[code] + second * _SECOND_LEVELS[code]
            entries[np.uint32(at + code)] = np.int32(product + middle + np.float32(0.5))
    return step, zero


@helper
def rate_blocks(
    partition: Partition, outline: Outline, centres: Floats, scales: View, cap: float, lens: Lens
) -> None:
    """From the scores of the cells' `centres`. A store that runs into the next cell is redone."""
    margin = cap * scales.block_margin
    for cell in range(len(partition.cells)):
        base = splat(centres[cell]) * scales.sign
        for block in range(partition.cells[cell].first, partition.cells[cell].last, LANES):
            typical = base + load(outline.means, block) * scales.sign
            store(lens.typical, block, typical)
            store(lens.hopes, block, typical - load(outline.spreads, block) * margin)
    store(lens.hopes, len(outline.codes), splat(np.float32(np.nan)))


@helper
def row_marks(
    outline: Outline, scales: View, lens: Lens, blocks: Two, coming: Two
) -> tuple[Lanes, Lanes]:
    """Of two blocks' rows. Meanwhile the blocks `coming` are fetched."""
    prefetch(outline.offsets, coming[0] * LANES)
    prefetch(outline.offsets, coming[1] * LANES)
    one, other = table_sums(outline.codes, blocks, lens.tables, coming)
    return (
        one + upper_product(load(outline.offsets, blocks[0] * LANES), scales.gearing),
        other + upper_product(load(outline.offsets, blocks[1] * LANES), scales.gearing),
    )


@helper
def key_at(outline: Outline, scales: View, lens: Lens, block: int, mark: float) -> float:
    gap = (mark - scales.zero) * scales.unit * element(outline.spreads, block)
    key: float = element(lens.typical, block) + gap
    return key


@helper
def mark_at(outline: Outline, scales: View, lens: Lens, block: int, key: float, luck: float) -> int:
    """The highest mark with which a row reaches `key`, given `luck` times its block's spread."""
    gap = (np.float32(key) - element(lens.typical, block)) / element(outline.spreads, block)
    mark = gap * np.float32(1 / scales.unit) + np.float32(scales.zero + luck / scales.unit)
    return int(max(np.float32(-SETTLED), min(np.float32(SETTLED - 1), mark)))


@helper
def prefetch_details(outline: Outline, slot: int) -> None:
    words = outline.details.shape[1]
    prefetch(outline.steps, slot)
    prefetch(outline.offsets, slot)
    for word in range(0, words, LANES):
        prefetch(outline.details, slot * words + word)


@helper
def detailed_hope(outline: Outline, scales: View, lens: Lens, slot: int, cap: float) -> float:
    """The best key that a row is likely to have, by its details."""
    levels = four_bit_product(outline.details, slot, lens.detail_weights) - scales.detail_zero
    steps = levels * scales.detail_weight - cap * scales.detail_margin
    block, grains = slot // LANES, scales.sign * element(outline.offsets, slot) - 0.5
    bias = grains * outline.axes.grain * element(outline.spreads, block)
    hope: float = element(lens.typical, block) + bias + steps * element(outline.steps, slot)
    return hope


@kernel
def outline_bounds(
    partition: Partition,
    outline: Outline,
    prepared: PreparedQueries,
    slots: Longs,
    distances: Doubles,
) -> Doubles:
    """For calibration: [(true score, centre, width), (block, row, detail), query, hit]"""
    found = np.empty((3, 3, *slots.shape))
    lens, lanes = new_lens(outline), np.empty(LANES, np.int16)
    for query in range(len(slots)):
        scales = view_of(outline, prepared, query, 1.0, lens)
        rate_blocks(partition, outline, prepared.bases[query], scales, 0.0, lens)
        for hit in range(slots.shape[1]):
            slot, distance, out = slots[query, hit], distances[query, hit], found[:, :, query, hit]
            block, lane = divmod(slot, LANES)
            score = scores_of(partition, prepared, query, (distance, distance))[0]
            out[0, 0] = out[0, 1] = out[0, 2] = score
            store(lanes, 0, row_marks(outline, scales, lens, (block, block), (block, block))[0])
            out[1, 0], out[2, 0] = lens.hopes[block], scales.block_margin * outline.spreads[block]
            out[1, 1] = key_at(outline, scales, lens, block, lanes[lane])
            out[2, 1] = scales.row_margin * outline.spreads[block]
            out[1, 2], out[2, 2] = score, 1.0
            if len(outline.steps):
                out[1, 2] = detailed_hope(outline, scales, lens, slot, 0.0)
                out[2, 2] = scales.detail_margin * outline.steps[slot]
    return found
