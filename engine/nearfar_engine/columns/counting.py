"""How many rows have each value of a column."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Bytes, Longs, Mask
from nearfar_engine.columns.bitmaps import code_at
from nearfar_engine.columns.groups import groups_of_values
from nearfar_engine.columns.json_text import CLOSE_OBJECT, as_text, end_of_value
from nearfar_engine.columns.spans import copy_spans
from nearfar_engine.columns.table import Table, find_column, row_at
from nearfar_engine.columns.values import EMPTY_LIST, LIST, OBJECT, path_of
from nearfar_engine.kernels.jit import bare_kernel, kernel

_BYTES_PER_VALUE = 240
_KEY = b'{"":'


def most_frequent(
    selections: Sequence[tuple[Table, Mask]],
    name: bytes,
    limit: int,
    reserve: Callable[[int], None] = lambda _size: None,
) -> list[tuple[bytes, int]]:
    """Among the flagged rows of some tables: values as JSON and their counts, largest first.

    `name` is a JSON string. The values of a group count as one, under the first of them. Objects
    and lists are not counted, and ties go to the smaller value. `reserve` is told how many bytes
    the work will take, and may raise.
    """
    found = [_count(table, path_of(name), mask) for table, mask in selections]
    if not any(len(some.counts) for some in found):
        return []
    reserve(sum(int((3 * (one.ends - one.starts) + _BYTES_PER_VALUE).sum()) for one in found))
    # Each table has codes of its own. A table with a row for each of their values unites them.
    united, weights = _table_of_values(found), np.concatenate([some.counts for some in found])
    total = _count(united, path_of(b'""'), np.ones(united.length, np.bool_), weights)
    firsts, groups = np.unique(total.groups, return_index=True, return_inverse=True)[1:]
    np.add.at(counts := np.zeros_like(total.counts), firsts[groups], total.counts)
    best = np.argsort(-counts, kind="stable")[: min(limit, len(firsts))]
    spans = zip(total.starts[best], total.ends[best], counts[best].tolist(), strict=True)
    return [(united.text[start:end].tobytes(), count) for start, end, count in spans]


class _Counts(NamedTuple):
    """Value i is `text[starts[i]:ends[i]]`."""

    text: Bytes
    starts: Longs
    ends: Longs
    groups: Longs
    counts: Longs


_NO_WEIGHTS = np.zeros(0, np.int64)


def _count(table: Table, path: int, mask: Mask, weights: Longs = _NO_WEIGHTS) -> _Counts:
    groups = np.unique(groups_of_values(table, path), return_inverse=True)[1]
    first, counts = _counts_of_values(table, path, groups, mask, weights)
    values = table.values[first : first + len(counts)]
    kept = (counts > 0) & ~np.isin(values["kind"], (EMPTY_LIST, LIST, OBJECT))
    starts: Array = values["start"][kept].astype(np.int64)
    _find_ends(table.text, starts, ends := np.empty_like(starts))
    return _Counts(table.text, starts, ends, groups[kept], counts[kept])


def _table_of_values(found: Sequence[_Counts]) -> Table:
    """Its rows are objects that hold one value each, under the empty key."""
    lengths = np.concatenate([some.ends - some.starts for some in found]) + len(_KEY) + 1
    offsets, first = np.concatenate([[0], np.cumsum(lengths)]), 0
    text = np.full(offsets[-1], CLOSE_OBJECT, np.uint8)
    text[offsets[:-1, None] + np.arange(len(_KEY))] = as_text(_KEY)
    for some in found:
        copy_spans(some.text, some.starts, some.ends, text, offsets[first:] + len(_KEY))
        first += len(some.starts)
    return Table.of(text, offsets)


@kernel
def _counts_of_values(
    table: Table, path: int, groups: Longs, mask: Mask, weights: Longs
) -> tuple[int, Longs]:
    """The number of the column's first value, and the count of each of its values.

    A row counts once per group, under the first of its values in it, with its weight or else 1.
    """
    counts, last_rows = np.zeros(len(groups), np.int64), np.full(len(groups), -1)
    number = find_column(table, path)
    if number < 0:
        return 0, counts
    column = table.columns[number]
    for position in range(column.length):
        value = code_at(table.codes[column.codes_at :], column.width, position) - 1
        row = row_at(table, column, position)
        if value >= 0 and mask[row] and last_rows[groups[value]] != row:
            counts[value] += weights[row] if len(weights) else 1
            last_rows[groups[value]] = row
    return column.first, counts


@bare_kernel
def _find_ends(text: Bytes, starts: Longs, ends: Longs) -> None:
    for at in range(len(starts)):
        ends[at] = end_of_value(text, starts[at])
