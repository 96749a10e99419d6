"""Dictionary-encoded columns.

A column's distinct values are sorted by kind and then by value, and their codes count from 1. So a
range of numbers, instants or strings is a range of codes. A *dense* column has one code a row,
where 0 means that the row lacks it. Columns that hold lists, and those that few rows have, are
*sparse*: they have a code for each entry, and beside it the entry's node (see `shredding`).
"""

import itertools
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Bytes, Ints, Longs, Record
from nearfar_engine.columns.bitmaps import PADDING
from nearfar_engine.columns.hashing import slots_for
from nearfar_engine.columns.shredding import Distinct, Entries, shred
from nearfar_engine.columns.sorting import merge_sort, unsorted
from nearfar_engine.columns.values import compare
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.jit import bare_kernel, helper, kernel

DENSE = -1
COLUMN = np.dtype(
    [
        ("path", np.int64),  # the hash of its name
        ("first", np.int64),  # its values are the table's from `first` up to `end`
        ("end", np.int64),
        ("width", np.int64),  # the bytes of a code
        ("length", np.int64),  # the number of its codes
        ("codes_at", np.int64),
        ("nodes_at", np.int64),  # or DENSE
    ]
)
_serials = itertools.count()


class Table(NamedTuple):
    length: int
    most_elements: int
    """The most list elements that any one row has."""
    serial: int
    """It tells this table from all others of the process."""
    text: Bytes
    """The rows' JSON, which the values refer to."""
    columns: Array
    """`COLUMN` records, sorted by `path`."""
    values: Array
    slots: Ints
    """A hash table of the values."""
    codes: Bytes
    nodes: Ints
    parents: Ints
    """Of each element. Element i is the node `length + i`."""

    @classmethod
    def of(cls, text: Bytes, offsets: Longs) -> "Table":
        """Row i is the JSON object `text[offsets[i]:offsets[i + 1]]`, or is empty."""
        distinct, entries, parents = shred(text, offsets)
        orders = unsorted(len(distinct.values))
        order = orders[_sort_distinct(text, distinct, orders)]
        length = len(offsets) - 1
        columns, codes, nodes = _encode(length, distinct.paths, order, entries)
        values, slots = distinct.values.take(order), slots_for(distinct.hashes.take(order))
        # An element's row is the latest row among the parents so far.
        owners = np.maximum.accumulate(np.where(parents < length, parents, 0))
        most_elements = int(np.bincount(owners).max(initial=0))
        arrays = text, columns, values, slots, codes, nodes, parents
        return cls(length, most_elements, next(_serials), *arrays)

    @property
    def nbytes(self) -> int:
        """Without the text."""
        arrays = self.columns, self.values, self.slots, self.codes, self.nodes, self.parents
        return sum(array.nbytes for array in arrays)

    def example_positions(self) -> Longs:
        """For each column, a position in the text of a row that has it."""
        positions: Longs = self.values["start"][self.columns["first"]]
        return positions


def _encode(length: int, paths: Longs, order: Ints, entries: Entries) -> tuple[Array, Bytes, Ints]:
    """The columns, their codes and their nodes. `order` sorts the distinct values."""
    columns = np.zeros(len(order), COLUMN)
    column_of, code_of = np.empty((2, len(order)), np.int32)
    columns = columns[: _find_columns(paths, order, columns, column_of, code_of)].copy()
    code_bytes, node_count = _lay_out(length, columns, column_of, entries)
    codes, nodes = np.zeros(code_bytes + PADDING, np.uint8), np.empty(node_count, np.int32)
    _write_codes(columns, column_of, code_of, entries, codes, nodes)
    return columns, codes, nodes


@helper
def _precedes(entries: tuple[Bytes, Array, Longs], one: int, other: int) -> bool:
    text, values, paths = entries
    if paths[one] != paths[other]:
        return bool(paths[one] < paths[other])
    return compare(text, values[one], text, values[other]) < 0


_sort = merge_sort(_precedes)


@bare_kernel
def _sort_distinct(text: Bytes, distinct: Distinct, orders: Ints) -> int:
    return _sort((text, distinct.values, distinct.paths), orders)


@bare_kernel
def _find_columns(paths: Longs, order: Ints, columns: Array, column_of: Ints, code_of: Ints) -> int:
    """Give each distinct value its column and its code. Returns the number of columns."""
    count = 0
    for rank in range(len(order)):
        number = order[rank]
        if count == 0 or paths[number] != columns[count - 1].path:
            columns[count].path, columns[count].first = paths[number], rank
            count += 1
        column = columns[count - 1]
        column.end = rank + 1
        column_of[number], code_of[number] = count - 1, column.end - column.first
    return count


@kernel
def _lay_out(length: int, columns: Array, column_of: Ints, entries: Entries) -> tuple[int, int]:
    """Choose each column's form and place. Returns the sizes of `codes` and `nodes`."""
    last_nodes, has_lists = np.full(len(columns), -1), np.zeros(len(columns), np.bool_)
    for entry in range(len(entries.nodes)):
        number, node = column_of[entries.distinct[entry]], entries.nodes[entry]
        columns[number].length += 1
        has_lists[number] |= last_nodes[number] == node or node >= length
        last_nodes[number] = node
    code_bytes, node_count = 0, 0
    for number in range(len(columns)):
        column = columns[number]
        values = column.end - column.first
        column.width = 1 if values < 1 << 8 else 2 if values < 1 << 16 else 4
        is_smaller_sparse = column.length * (column.width + 4) < length * column.width
        if has_lists[number] or is_smaller_sparse:
            column.nodes_at, node_count = node_count, node_count + column.length
        else:
            column.nodes_at, column.length = DENSE, length
        column.codes_at, code_bytes = code_bytes, code_bytes + column.width * column.length
    return code_bytes, node_count


@kernel
def _write_codes(
    columns: Array, column_of: Ints, code_of: Ints, entries: Entries, codes: Bytes, nodes: Ints
) -> None:
    written = np.zeros(len(columns), np.int64)
    for entry in range(len(entries.nodes)):
        value, node = entries.distinct[entry], entries.nodes[entry]
        column, position = columns[column_of[value]], wide(node)
        if column.nodes_at != DENSE:
            position = written[column_of[value]]
            nodes[column.nodes_at + position], written[column_of[value]] = node, position + 1
        for byte in range(column.width):
            codes[column.codes_at + column.width * position + byte] = code_of[value] >> 8 * byte


@helper
def find_column(table: Table, path: int) -> int:
    """Its number, or -1."""
    low, high = 0, len(table.columns)
    while low < high:
        middle = (low + high) >> 1
        if table.columns[middle].path == path:
            return middle
        low, high = (middle + 1, high) if table.columns[middle].path < path else (low, middle)
    return -1


@helper
def node_at(table: Table, column: Record, position: int) -> int:
    """The node that a column's code at this position belongs to."""
    return position if column.nodes_at == DENSE else wide(table.nodes[column.nodes_at + position])


@helper
def parent_of(table: Table, element: int) -> int:
    return wide(table.parents[element - table.length])


@helper
def row_at(table: Table, column: Record, position: int) -> int:
    """The row of that node. It never falls as the position rises."""
    node = node_at(table, column, position)
    while node >= table.length:
        node = parent_of(table, node)
    return node


@helper
def positions_of(table: Table, column: Record, row: int) -> range:
    """The positions of one row's codes in a column."""
    if column.nodes_at == DENSE:
        return range(row, row + 1)
    first, end = wide(0), wide(column.length)
    while first < end:
        middle = (first + end) >> 1
        first, end = (middle + 1, end) if row_at(table, column, middle) < row else (first, middle)
    while end < column.length and row_at(table, column, end) == row:
        end += 1
    return range(first, end)


@helper
def is_only_value(table: Table, column: Record, position: int) -> bool:
    """Whether its row has no other position in the column."""
    row = row_at(table, column, position)
    is_first = position == 0 or row_at(table, column, position - 1) != row
    return is_first and (
        position == column.length - 1 or row_at(table, column, position + 1) != row
    )
