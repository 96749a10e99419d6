"""Groups of equal values, for caps and counts. A group has the same hash in every table.

A group holds all spellings of an instant, an object whatever the order of its keys, or a number or
a boolean with the text that spells it. Only a number's shortest text is in its group, so that the
versions "1.1" and "1.10" stay apart.
"""

import numpy as np

from nearfar_engine.arrays import Ints, Longs, Mask, Record
from nearfar_engine.columns.bitmaps import code_at, unpack, words_for
from nearfar_engine.columns.hashing import SEED
from nearfar_engine.columns.json_text import hash_string, is_shortest_number
from nearfar_engine.columns.matching import mark_flagged, mark_nodes, words_for_nodes
from nearfar_engine.columns.table import DENSE, Table, find_column, row_at
from nearfar_engine.columns.values import (
    BOOLEAN,
    BOOLEAN_TEXT,
    LIST,
    NUMBER_TEXT,
    STRING,
    hash_magnitude,
    twin_of,
)
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.jit import helper, kernel, unchecked


def groups_of_row(table: Table, path: int, row: int) -> list[int]:
    """They may repeat. Null and a list itself are in no group."""
    groups: list[int] = _groups_of_row(table, path, row, SEED).tolist()
    return groups


def groups_of_values(table: Table, path: int) -> Longs:
    """For each value of a column, in their order."""
    return _groups_of_values(table, path, SEED)


def select_groups(table: Table, path: int, groups: Longs, rows: Ints, mask: Mask) -> None:
    """Like `select`, for the rows that are in one of the groups."""
    _select_codes(table, path, np.isin(groups_of_values(table, path), groups), rows, mask)


@helper
def _group_of(table: Table, value: Record, seed: int) -> int:
    kind = wide(value.kind)
    if kind == BOOLEAN_TEXT or (
        kind == NUMBER_TEXT and is_shortest_number(table.text, value.start)
    ):
        kind = twin_of(kind)
    if kind in (NUMBER_TEXT, STRING):
        return hash_string(table.text, value.start, seed)[0]
    return hash_magnitude(kind, value.major, wide(value.minor), seed)


@unchecked
@kernel
def _groups_of_row(table: Table, path: int, row: int, seed: int) -> Longs:
    number = find_column(table, path)
    if number < 0:
        return np.empty(0, np.int64)
    column = table.columns[number]
    first, end = _first_position(table, column, row), _first_position(table, column, row + 1)
    groups, count = np.empty(end - first, np.int64), 0
    for position in range(first, end):
        code = code_at(table.codes[column.codes_at :], column.width, position)
        if code:
            value = table.values[column.first + code - 1]
            groups[count] = _group_of(table, value, seed)
            count += value.kind >= BOOLEAN and value.kind != LIST
    return groups[:count]


@helper
def _first_position(table: Table, column: Record, row: int) -> int:
    """Of this row or a later one."""
    low, high = (row, row) if column.nodes_at == DENSE else (0, wide(column.length))
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if row_at(table, column, middle) < row else (low, middle)
    return low


@kernel
def _groups_of_values(table: Table, path: int, seed: int) -> Longs:
    number = find_column(table, path)
    if number < 0:
        return np.empty(0, np.int64)
    column = table.columns[number]
    groups = np.empty(column.end - column.first, np.int64)
    for at in range(len(groups)):
        groups[at] = _group_of(table, table.values[column.first + at], seed)
    return groups


@kernel
def _select_codes(table: Table, path: int, is_wanted: Mask, rows: Ints, mask: Mask) -> None:
    bitmap = np.zeros(words_for_nodes(table), np.int64)
    number = find_column(table, path)
    if number >= 0:
        column, flags = table.columns[number], np.zeros(len(is_wanted) + 1, np.bool_)
        for at in range(len(is_wanted)):
            flags[at + 1] = is_wanted[at]
        positions = np.empty(words_for(column.length), np.int64)
        mark_flagged(table, column, flags, positions)
        mark_nodes(table, column, positions, bitmap)
    unpack(bitmap, table.length, rows, mask)
