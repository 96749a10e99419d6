"""The terms of a boost, each a weight times a column's number: for one row, a range, or all rows.

A row's number is 0 unless it has exactly one value in the column, and that is a number or a
boolean, or a text that spells one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Longs, Record
from nearfar_engine.columns.bitmaps import code_at
from nearfar_engine.columns.layers import LayeredTable, PackedLayers, locate, table_at
from nearfar_engine.columns.table import (
    DENSE,
    Table,
    find_column,
    is_only_value,
    positions_of,
    row_at,
)
from nearfar_engine.columns.values import BOOLEAN, NUMBER_TEXT, Scalars
from nearfar_engine.kernels.jit import bare_kernel, helper, kernel, subroutine

_LARGEST_TERM = 1e290
"""Larger terms are cut to this, so that one absurd value cannot make a sum infinite."""


class Terms(NamedTuple):
    paths: Longs
    weights: Doubles

    @classmethod
    def of(cls, names: bytes, weights: Sequence[float]) -> "Terms":
        """From the columns' names as a JSON list."""
        return cls(Scalars.of(names, len(weights)).hashes, np.array(weights, np.float64))


NO_TERMS = Terms(np.zeros(0, np.int64), np.zeros(0))


@helper
def _term_value(terms: Terms, term: int, number: float) -> float:
    return float(min(max(terms.weights[term] * number, -_LARGEST_TERM), _LARGEST_TERM))


@helper
def term_range(terms: Terms, term: int, least: float, most: float) -> tuple[float, float]:
    """The least and the greatest value of a term, for numbers in this range."""
    one, other = _term_value(terms, term, least), _term_value(terms, term, most)
    return min(one, other), max(one, other)


@helper
def _number_at(table: Table, column: Record, position: int) -> float:
    code = code_at(table.codes[column.codes_at :], column.width, position)
    value = table.values[column.first + max(code - 1, 0)]
    return float(value.major) if code and BOOLEAN <= value.kind <= NUMBER_TEXT else 0.0


@subroutine
def sum_for_row(layers: PackedLayers, terms: Terms, row: int) -> float:
    layer, own_row = locate(layers, row)
    table, total = table_at(layers, layer), 0.0
    for term in range(len(terms.paths)):
        number = find_column(table, terms.paths[term])
        if number >= 0:
            column = table.columns[number]
            positions = positions_of(table, column, own_row)
            if len(positions) == 1:
                total += _term_value(terms, term, _number_at(table, column, positions.start))
    return total


def sums_for_all_rows(attributes: LayeredTable, terms: Terms) -> Doubles:
    sums, numbers = np.zeros(attributes.length), np.empty(attributes.length)
    for term, path in enumerate(terms.paths.tolist()):
        for table, rows in attributes:
            numbers[rows if len(rows) else slice(None)] = numbers_of(table, path)
        _add_term(terms, term, numbers, sums)
    return sums


@kernel
def numbers_of(table: Table, path: int) -> Doubles:
    """Each row's number in one column."""
    numbers, number = np.zeros(table.length), find_column(table, path)
    if number >= 0:
        column = table.columns[number]
        for position in range(column.length):
            if column.nodes_at == DENSE or is_only_value(table, column, position):
                numbers[row_at(table, column, position)] = _number_at(table, column, position)
    return numbers


@bare_kernel
def _add_term(terms: Terms, term: int, numbers: Doubles, sums: Doubles) -> None:
    for row in range(len(sums)):
        sums[row] += _term_value(terms, term, numbers[row])
