"""From a test to the codes that pass it, found in a column's sorted values.

Each function lists *runs* of codes, as rows (first, end) of a matrix, and returns their number.
"""

from nearfar_engine.arrays import Longs, Record
from nearfar_engine.columns.hashing import first_slot, probe
from nearfar_engine.columns.json_text import compare_strings
from nearfar_engine.columns.shredding import hash_in_column
from nearfar_engine.columns.table import Table
from nearfar_engine.columns.values import (
    INSTANT,
    NULL,
    NUMBER,
    STRING,
    Scalars,
    compare,
    compare_magnitudes,
)
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.jit import helper

BOUNDS = ("gt", "gte", "lt", "lte")
"""The operands of a range, in their order. Those that it does not use are null."""
_GT, _GTE, _LT, _LTE = range(4)


@helper
def runs_of_values(
    table: Table, column: Record, scalars: Scalars, members: range, runs: Longs
) -> int:
    """A run of one code for each of the scalars that the column holds."""
    count = 0
    for member in members:
        digest, wanted = hash_in_column(column.path, scalars.hashes[member]), scalars.values[member]
        number, slot = probe(table.slots, digest, first_slot(table.slots, digest))
        while number >= 0:
            is_here = column.first <= number < column.end
            if is_here and compare(table.text, table.values[number], scalars.text, wanted) == 0:
                runs[count, 0], runs[count, 1] = _code(column, number), _code(column, number + 1)
                count += 1
                break
            number, slot = probe(table.slots, digest, slot)
    return count


@helper
def run_from_kind(table: Table, column: Record, kind: int, runs: Longs) -> int:
    """One run: the values of this kind and of all later ones."""
    runs[0, 0] = _code(column, _first_of_kind(table, column, kind))
    runs[0, 1] = _code(column, column.end)
    return 1


@helper
def runs_in_range(table: Table, column: Record, scalars: Scalars, bounds: int, runs: Longs) -> int:
    """`bounds` is the number of the first of the four operands.

    Numbers bound numbers. Strings bound strings by code point, except that an instant is compared
    as such with bounds that are all instants.
    """
    bound_kind, count = wide(NUMBER), 0
    for side in range(len(BOUNDS)):
        bound_kind = max(bound_kind, wide(scalars.values[bounds + side].kind))
    for kind in range(NUMBER, INSTANT) if bound_kind == NUMBER else range(INSTANT, STRING + 1):
        as_text = STRING in (kind, bound_kind)
        first, end = _first_of_kind(table, column, kind), _first_of_kind(table, column, kind + 1)
        # Instants are not sorted as text. Each is then searched on its own.
        step = 1 if as_text and kind == INSTANT else max(end - first, 1)
        for start in range(first, end, step):
            low, high = _within(table, start, start + step, scalars, bounds, as_text)
            if low < high and count and runs[count - 1, 1] == _code(column, low):
                runs[count - 1, 1] = _code(column, high)
            elif low < high:
                runs[count, 0], runs[count, 1] = _code(column, low), _code(column, high)
                count += 1
    return count


@helper
def _within(
    table: Table, first: int, end: int, scalars: Scalars, bounds: int, as_text: bool
) -> tuple[int, int]:
    """Narrow sorted values to those within the bounds, by a binary search for each bound."""
    for side in range(len(BOUNDS)):
        bound, low, high = scalars.values[bounds + side], first, end
        if bound.kind == NULL:
            continue
        while low < high:
            middle = (low + high) >> 1
            value = table.values[middle]
            if as_text:
                order = compare_strings(table.text, value.start, scalars.text, bound.start)
            else:
                order = compare_magnitudes(value, bound)
            is_before = order < 0 or (order == 0 and side in (_GT, _LTE))
            low, high = (middle + 1, high) if is_before else (low, middle)
        first, end = (low, end) if side in (_GT, _GTE) else (first, low)
    return first, end


@helper
def _first_of_kind(table: Table, column: Record, kind: int) -> int:
    """The number of the column's first value of this kind or a later one."""
    low, high = wide(column.first), wide(column.end)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if table.values[middle].kind < kind else (low, middle)
    return low


@helper
def _code(column: Record, number: int) -> int:
    return wide(number - column.first + 1)
