"""How many rows have each value of a column."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Bytes, Longs, Mask
from nearfar_engine.columns.bitmaps import code_at
from nearfar_engine.columns.json_text import CLOSE_OBJECT, as_text, end_of_value
from nearfar_engine.columns.spans import copy_spans
from nearfar_engine.columns.table import Table, find_column, row_at
from nearfar_engine.columns.values import COMPOSITE, EMPTY_LIST, Scalars
from nearfar_engine.kernels.jit import bare_kernel

_KEY = b'{"":'


def most_frequent(
    selections: Sequence[tuple[Table, Mask]], name: bytes, limit: int
) -> list[tuple[bytes, int]]:
    """Among the flagged rows of some tables: values as JSON and their counts, largest first.

    `name` is a JSON string. Objects and lists are not counted, and ties go to the smaller value.
    """
    path = Scalars.of(b"[%b]" % name, 1).hashes[0]
    found = [_count(table, path, mask) for table, mask in selections]
    if not any(len(some.counts) for some in found):
        return []
    # Each table has codes of its own. A table with a row for each of their values unites them.
    united = _table_of_values(found)
    weights = np.concatenate([some.counts for some in found])
    total = _count(united, united.columns["path"][0], np.ones(united.length, np.bool_), weights)
    best = np.argsort(-total.counts, kind="stable")[:limit]
    spans = zip(total.starts[best], total.ends[best], total.counts[best].tolist(), strict=True)
    return [(united.text[start:end].tobytes(), count) for start, end, count in spans]


class _Counts(NamedTuple):
    """Value i is `text[starts[i]:ends[i]]`."""

    text: Bytes
    starts: Longs
    ends: Longs
    counts: Longs


_NO_WEIGHTS = np.zeros(0, np.int64)


def _count(table: Table, path: int, mask: Mask, weights: Longs = _NO_WEIGHTS) -> _Counts:
    counts = np.zeros(len(table.values), np.int64)
    _add_counts(table, path, mask, weights, counts)
    numbers = np.flatnonzero(counts)
    numbers = numbers[~np.isin(table.values["kind"][numbers], (EMPTY_LIST, COMPOSITE))]
    starts: Array = table.values["start"][numbers].astype(np.int64)
    _find_ends(table.text, starts, ends := np.empty_like(starts))
    return _Counts(table.text, starts, ends, counts[numbers])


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


@bare_kernel
def _add_counts(table: Table, path: int, mask: Mask, weights: Longs, counts: Longs) -> None:
    """Without weights, a row counts once."""
    number = find_column(table, path)
    if number < 0:
        return
    column = table.columns[number]
    for position in range(column.length):
        code = code_at(table.codes[column.codes_at :], column.width, position)
        row = row_at(table, column, position)
        if code and mask[row]:
            counts[column.first + code - 1] += weights[row] if len(weights) else 1


@bare_kernel
def _find_ends(text: Bytes, starts: Longs, ends: Longs) -> None:
    for at in range(len(starts)):
        ends[at] = end_of_value(text, starts[at])
