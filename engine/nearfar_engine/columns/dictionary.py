"""From a test to the codes that pass it, found in a column's sorted values.

Each function lists *runs* of codes, as rows (first, end) of a matrix, and returns their number.

Two texts compare as text, unless both are instants. Against a number or a boolean, a text that
spells one counts as what it spells.
"""

from nearfar_engine.arrays import Longs, Record
from nearfar_engine.columns.hashing import first_slot, probe
from nearfar_engine.columns.json_text import compare_strings
from nearfar_engine.columns.shredding import hash_in_column
from nearfar_engine.columns.table import Table
from nearfar_engine.columns.values import (
    BOOLEAN,
    INSTANT,
    NULL,
    NUMBER,
    NUMBER_TEXT,
    OBJECT,
    STRING,
    TEXTS,
    Scalars,
    compare,
    compare_magnitudes,
    kind_set,
    twin_of,
)
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.jit import helper

BOUNDS = ("gt", "gte", "lt", "lte")
"""The operands of a range, in their order. Those that it does not use are null."""
_GT, _GTE, _LT, _LTE = range(4)
_NUMBERS = kind_set(NUMBER, NUMBER_TEXT)

Values = tuple[int, int]
"""Some of a table's values: the number of the first, and of the one after the last."""


@helper
def runs_of_values(
    table: Table, column: Record, scalars: Scalars, members: range, runs: Longs
) -> int:
    """Up to two runs for each of the scalars: its own code, and those of its other spellings."""
    count, last_kind, others = wide(0), -1, (0, 0)
    for member in members:
        wanted, kind = scalars.values[member], wide(scalars.values[member].kind)
        if kind != INSTANT:
            count = _add_run(column, _find(table, column, scalars, member), runs, count)
        if BOOLEAN <= kind <= INSTANT:
            if kind != last_kind:
                other_kind = kind if kind == INSTANT else twin_of(kind)
                last_kind, others = kind, _of_kind(table, column, other_kind)
            if others[0] < others[1]:
                first = _search(table, others, scalars, wanted, False, False)
                end = _search(table, (first, others[1]), scalars, wanted, False, True)
                count = _add_run(column, (first, end), runs, count)
    return count


@helper
def runs_of_kinds(table: Table, column: Record, kinds: int, runs: Longs) -> int:
    """`kinds` is a `kind_set`."""
    count = wide(0)
    for kind in range(OBJECT + 1):
        if kinds >> kind & 1:
            count = _add_run(column, _of_kind(table, column, kind), runs, count)
    return count


@helper
def runs_in_range(table: Table, column: Record, scalars: Scalars, bounds: int, runs: Longs) -> int:
    """`bounds` is the number of the first of the four operands."""
    bound_kinds, count = 0, wide(0)
    for side in range(len(BOUNDS)):
        bound_kinds |= 1 << wide(scalars.values[bounds + side].kind)
    for kind in range(NUMBER, STRING + 1):
        kinds = (bound_kinds | 1 << kind) & ~(1 << NULL)
        as_text = kinds & ~TEXTS == 0 and kinds != 1 << INSTANT
        if kinds & ~TEXTS and kinds & ~_NUMBERS:
            continue
        first, end = _of_kind(table, column, kind)
        # Instants and numbers are not sorted as text. Each is then searched on its own.
        step = 1 if as_text and kind != STRING else max(end - first, 1)
        for start in range(first, end, step):
            within = _within(table, (start, start + step), scalars, bounds, as_text)
            count = _add_run(column, within, runs, count)
    return count


@helper
def _find(table: Table, column: Record, scalars: Scalars, member: int) -> Values:
    digest, wanted = hash_in_column(column.path, scalars.hashes[member]), scalars.values[member]
    number, slot = probe(table.slots, digest, first_slot(table.slots, digest))
    while number >= 0:
        is_here = column.first <= number < column.end
        if is_here and compare(table.text, table.values[number], scalars.text, wanted) == 0:
            return number, number + 1
        number, slot = probe(table.slots, digest, slot)
    return 0, 0


@helper
def _within(table: Table, span: Values, scalars: Scalars, bounds: int, as_text: bool) -> Values:
    """Narrow sorted values to those within the bounds."""
    first, end = span
    for side in range(len(BOUNDS)):
        bound, is_lower = scalars.values[bounds + side], side in (_GT, _GTE)
        if bound.kind != NULL:
            edge = _search(table, (first, end), scalars, bound, as_text, side in (_GT, _LTE))
            first, end = (edge, end) if is_lower else (first, edge)
    return first, end


@helper
def _search(
    table: Table, span: Values, scalars: Scalars, wanted: Record, as_text: bool, after_equal: bool
) -> int:
    """A binary search for the place of a scalar among sorted values."""
    low, high = span
    while low < high:
        middle = (low + high) >> 1
        value = table.values[middle]
        if as_text:
            order = compare_strings(table.text, value.start, scalars.text, wanted.start)
        else:
            order = compare_magnitudes(value, wanted)
        is_before = order < 0 or (order == 0 and after_equal)
        low, high = (middle + 1, high) if is_before else (low, middle)
    return low


@helper
def _of_kind(table: Table, column: Record, kind: int) -> Values:
    return _first_of_kind(table, column, kind), _first_of_kind(table, column, kind + 1)


@helper
def _first_of_kind(table: Table, column: Record, kind: int) -> int:
    """The number of the column's first value of this kind or a later one."""
    low, high = wide(column.first), wide(column.end)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if table.values[middle].kind < kind else (low, middle)
    return low


@helper
def _add_run(column: Record, span: Values, runs: Longs, count: int) -> int:
    """A run that continues the last one is joined to it."""
    first, end = span[0] - column.first + 1, span[1] - column.first + 1
    if first == end:
        return count
    if count == 0 or runs[count - 1, 1] != first:
        runs[count, 0], count = first, count + 1
    runs[count - 1, 1] = end
    return count
