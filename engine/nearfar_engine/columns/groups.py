"""Groups of equal values, for caps and counts. A group has the same hash in every table.

A group holds all spellings of an instant, an object whatever the order of its keys, or a number or
a boolean with the text that spells it. Only a number's shortest text is in its group, so that the
versions "1.1" and "1.10" stay apart.
"""

import numpy as np

from nearfar_engine.arrays import Longs, Record
from nearfar_engine.columns.bitmaps import code_at
from nearfar_engine.columns.hashing import SEED
from nearfar_engine.columns.json_text import hash_string, is_shortest_number
from nearfar_engine.columns.layers import LayeredTable, PackedLayers, locate, table_at
from nearfar_engine.columns.table import Table, find_column, positions_of
from nearfar_engine.columns.values import (
    BOOLEAN,
    BOOLEAN_TEXT,
    LIST,
    NUMBER_TEXT,
    STRING,
    hash_magnitude,
    twin_of,
)
from nearfar_engine.kernels.bits import is_listed, wide
from nearfar_engine.kernels.jit import helper, kernel, subroutine, unchecked


def groups_of_rows(attributes: LayeredTable, path: int, rows: Longs) -> list[list[int]]:
    """Pairs of a position in `rows` and a group of that row, which may repeat.

    Rows that the table does not have are skipped.
    """
    pairs: list[list[int]] = _groups_of_rows(attributes.packed, path, rows).tolist()
    return pairs


def groups_of_values(table: Table, path: int) -> Longs:
    """For each value of a column, in their order."""
    return _groups_of_values(table, path, SEED)


@subroutine
def is_in_groups(table: Table, column: Record, code: int, groups: Longs, seed: int) -> bool:
    """`groups` is sorted."""
    if not _has_group(table, column, code):
        return False
    own = _group_of(table, table.values[column.first + code - 1], seed)
    return is_listed(groups, 0, len(groups), own)


@helper
def _has_group(table: Table, column: Record, code: int) -> bool:
    """Null and a list itself are in no group."""
    kind = table.values[column.first + max(code - 1, 0)].kind
    return bool(code > 0 and kind >= BOOLEAN and kind != LIST)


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
def _groups_of_rows(layers: PackedLayers, path: int, rows: Longs) -> Longs:
    """The first pass counts the pairs, and the second writes them."""
    pairs, count = np.empty((0, 2), np.int64), 0
    for is_writing in (False, True):
        pairs, count = np.empty((count, 2), np.int64), 0
        for at, row in enumerate(rows):
            if not 0 <= row < table_at(layers, wide(0)).length:
                continue
            layer, own_row = locate(layers, row)
            table = table_at(layers, layer)
            number = find_column(table, path)
            if number < 0:
                continue
            column = table.columns[number]
            for position in positions_of(table, column, own_row):
                code = code_at(table.codes[column.codes_at :], column.width, position)
                if is_writing and _has_group(table, column, code):
                    value = table.values[column.first + code - 1]
                    pairs[count, 0], pairs[count, 1] = at, _group_of(table, value, layers.seed)
                count += _has_group(table, column, code)
    return pairs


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
