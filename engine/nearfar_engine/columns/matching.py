"""From runs of codes to the rows that have them, which are marked in a bitmap of zeros."""

import numpy as np

from nearfar_engine.arrays import Longs, Mask, Record
from nearfar_engine.columns.bitmaps import WORD, code_at, mark_range, set_bit
from nearfar_engine.columns.table import DENSE, Table, row_at
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.jit import helper
from nearfar_engine.kernels.lanes import lowest_bit

FEW_RUNS = 16
"""Up to this many, a SIMD pass for each run is faster than one look-up for each code."""


@helper
def mark_runs(table: Table, column: Record, runs: Longs, positions: Longs) -> None:
    """Set a bit for each position of the column whose code is in one of a few runs."""
    for run in range(len(runs)):
        first, end = runs[run, 0], runs[run, 1]
        mark_range(table.codes[column.codes_at :], column.width, first, end - first, positions)


@helper
def flag_runs(runs: Longs, flags: Mask) -> int:
    """Set the flag of each code in the runs. Returns how many distinct codes that is."""
    count = 0
    for run in range(len(runs)):
        for code in range(runs[run, 0], runs[run, 1]):
            count, flags[code] = count + (not flags[code]), True
    return count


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
def mark_rows(table: Table, column: Record, positions: Longs, needed: int, bitmap: Longs) -> None:
    """Set a bit for each row that has at least `needed` of the marked positions."""
    if column.rows_at == DENSE:
        if needed == 1:  # A row of a dense column has at most one value.
            for word in range(len(bitmap)):
                bitmap[word] = positions[word]
        return
    last_row, found = -1, 0
    for word in range(len(positions)):
        bits = positions[word]
        # The last word's spare bits come from the codes of the next column.
        while bits and WORD * word + lowest_bit(bits) < column.length:
            row = row_at(table, column, WORD * word + lowest_bit(bits))
            last_row, found = row, found + 1 if row == last_row else 1
            set_bit(bitmap, row, found >= needed)
            bits &= bits - 1
