"""From runs of codes to the positions that have them, and from those to nodes.

A node's bit says that the node, or an element inside it, has one of the codes.
"""

import numpy as np

from nearfar_engine.arrays import Longs, Mask, Record
from nearfar_engine.columns.bitmaps import (
    WORD,
    clear_bit,
    code_at,
    has_bit,
    mark_range,
    set_bit,
    words_for,
)
from nearfar_engine.columns.table import DENSE, Table, is_only_value, node_at, parent_of
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.jit import allocating, helper
from nearfar_engine.kernels.lanes import lowest_bit

_FEW_RUNS = 16
"""Up to this many, a SIMD pass for each run is faster than one look-up for each code."""


@helper
def words_for_nodes(table: Table) -> int:
    return words_for(table.length + len(table.parents))


@allocating
def positions_in(table: Table, column: Record, runs: Longs) -> Longs:
    """A bitmap of the column's positions whose code is in one of the runs."""
    positions = np.zeros(words_for(column.length), np.int64)
    if len(runs) > _FEW_RUNS:
        flags = np.zeros(column.end - column.first + 1, np.bool_)
        for run in range(len(runs)):
            for code in range(runs[run, 0], runs[run, 1]):
                flags[code] = True
        mark_flagged(table, column, flags, positions)
        return positions
    for run in range(len(runs)):
        first, end = runs[run, 0], runs[run, 1]
        mark_range(table.codes[column.codes_at :], column.width, first, end - first, positions)
    if column.length % WORD:  # The last word's spare bits come from the codes of the next column.
        positions[-1] &= (1 << column.length % WORD) - 1
    return positions


@helper
def mark_flagged(table: Table, column: Record, flags: Mask, positions: Longs) -> None:
    """Set a bit for each position of the column whose code is flagged."""
    codes = table.codes[column.codes_at :]
    for word in range(len(positions)):
        bits = 0
        for bit in range(min(WORD, column.length - WORD * word)):
            bits |= wide(flags[np.uint64(code_at(codes, column.width, WORD * word + bit))]) << bit
        positions[word] = bits


@helper
def keep_only_values(table: Table, column: Record, positions: Longs) -> None:
    """Clear the positions of the rows that have several."""
    for position in range(0 if column.nodes_at == DENSE else column.length):
        if not is_only_value(table, column, position):
            clear_bit(positions, position)


@helper
def mark_nodes(table: Table, column: Record, positions: Longs, bitmap: Longs) -> None:
    """In a bitmap of zeros, set the bit of each node that has one of the positions."""
    if column.nodes_at == DENSE:
        for word in range(len(positions)):
            bitmap[word] = positions[word]
        return
    for word in range(len(positions)):
        bits = positions[word]
        while bits:
            _mark_upwards(table, node_at(table, column, WORD * word + lowest_bit(bits)), bitmap)
            bits &= bits - 1


@helper
def pass_by_elements(table: Table, column: Record, objects: Longs, bitmap: Longs) -> None:
    """Recompute each node that holds the elements at these positions: clear its bit, and then set
    it if one of those elements has passed."""
    for is_marking in (False, True):
        for word in range(len(objects)):
            bits = objects[word]
            while bits:
                node, bits = node_at(table, column, WORD * word + lowest_bit(bits)), bits & bits - 1
                if is_marking and has_bit(bitmap, node):
                    _mark_upwards(table, node, bitmap)
                while not is_marking and node >= table.length:
                    node = parent_of(table, node)
                    clear_bit(bitmap, node)


@helper
def _mark_upwards(table: Table, node: int, bitmap: Longs) -> None:
    set_bit(bitmap, node)
    while node >= table.length:
        node = parent_of(table, node)
        set_bit(bitmap, node)
