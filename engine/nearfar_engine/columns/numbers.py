"""Weighted sums of columns' numbers."""

import numpy as np

from nearfar_engine.arrays import Doubles, Ints, Record
from nearfar_engine.columns.bitmaps import code_at
from nearfar_engine.columns.table import DENSE, Table, find_column, is_only_value, row_at
from nearfar_engine.columns.values import BOOLEAN, NUMBER_TEXT, Scalars
from nearfar_engine.kernels.jit import helper, kernel, unchecked

_LARGEST_TERM = 1e290
"""Larger terms are cut to this, so that one absurd value cannot make a sum infinite."""


@unchecked
@kernel
def weighted_sums(
    table: Table, names: Scalars, weights: Doubles, rows: Ints, sums: Doubles
) -> None:
    """Write each row i's Σ weight · number to `sums[rows[i]]`, or if `rows` is empty to `sums[i]`.

    A row counts 0 in a column unless it has exactly one value there, and that is a number or a
    boolean, or a text that spells one.
    """
    own = np.empty(table.length) if len(rows) else sums[: table.length]
    own.fill(0)
    for at in range(len(weights)):
        number = find_column(table, names.hashes[at])
        if number < 0:
            continue
        column = table.columns[number]
        terms = np.zeros(column.end - column.first + 1)
        for code in range(1, len(terms)):
            value = table.values[column.first + code - 1]
            if BOOLEAN <= value.kind <= NUMBER_TEXT:
                terms[code] = min(max(weights[at] * value.major, -_LARGEST_TERM), _LARGEST_TERM)
        _add_terms(table, column, terms, own)
    for position in range(len(rows)):
        sums[rows[position]] = own[position]


@helper
def _add_terms(table: Table, column: Record, terms: Doubles, sums: Doubles) -> None:
    """`terms` has one for each code."""
    codes, width, length = table.codes[column.codes_at :], column.width, column.length
    if column.nodes_at == DENSE:
        for row in range(length):
            sums[row] += terms[np.uint64(code_at(codes, width, row))]
        return
    for position in range(length):
        if is_only_value(table, column, position):
            sums[row_at(table, column, position)] += terms[code_at(codes, width, position)]
