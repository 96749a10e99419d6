"""The inner loops: a rotated query's products with signs, by SIMD look-ups, and with four bits.

One instruction looks up four tables for 16 rows. Each step is a short loop of its own over the
blocks, since a CPU overlaps short chains of dependent instructions far better than long ones.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Floats, Ints
from nearfar_engine.kernels.bytewise import (
    add_products,
    add_quarters,
    finish,
    high_nibbles,
    look_up,
)
from nearfar_engine.kernels.jit import helper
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
from nearfar_engine.sources.ivf.rabitq.queries import GROUPS_PER_RUN

_NIBBLES = 0x0F0F0F0F
_BLOCK_WORDS = 4 * LANES
_AHEAD = 24 * _BLOCK_WORDS
"""About a cell. The hardware does not foresee that the groups are read in turn."""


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
