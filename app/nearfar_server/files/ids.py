"""The ids of a table's rows."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np

from nearfar_engine.arrays import Longs
from nearfar_server.errors import InvalidError, quoted
from nearfar_server.files import names
from nearfar_server.files.cells import as_id, is_number
from nearfar_server.files.columns import Type
from nearfar_server.files.options import NONE, ItemOptions
from nearfar_server.files.table import Batch, Table
from nearfar_server.files.values import NULLS, POSTGRES_NULL

Id = int | str

_WHOLE_FLOAT = re.compile(r"(0|-?[1-9]\d{0,14})[.,](00?|0{4,})", re.ASCII)
"""Three zeros may be a group of thousands."""
_SCIENTIFIC = re.compile(r"-?\d(?:\.(\d{1,30}))?e\+(\d\d)", re.ASCII)


def with_ids(
    table: Table, column: str | None, options: ItemOptions, has_parts: bool
) -> Iterator[tuple[Batch, list[Id]]]:
    """Ids may repeat only in a column that the user has named, or that one file calls `id`."""
    if column is None:
        number = table.first_number if options.first_id is None else options.first_id
        for batch in table.batches:
            yield batch, list(range(number, number + len(batch)))
            number += len(batch)
        return
    advice = f"`id_column={column}` to keep the last row of each id, or `id_column={NONE}`"
    may_repeat = bool(options.id_column) or (names.is_id(column) and not has_parts)
    if table.facts["format"] == "lines":
        advice, may_repeat = "`token_column=2` if a line holds one token", False
    convert, seen = id_converter(table, column), _Seen(column, advice)
    for number, batch in enumerate(table.batches):
        ids = batch.read(column, convert)
        if not may_repeat:
            seen.add(batch, ids)
            if number == 0:
                seen.check()  # So that a preview shows it.
        yield batch, ids
    seen.check()


class _Seen:
    """Finds repeated ids by their 64-bit hashes, which take far less memory than a set of them."""

    def __init__(self, column: str, advice: str) -> None:
        self._column, self._advice = column, advice
        self._hashes, self._places = [np.zeros(0, np.int64)], list[Batch]()

    def add(self, batch: Batch, ids: list[Id]) -> None:
        self._hashes.append(np.fromiter(map(hash, map(str, ids)), np.int64, len(ids)))
        lines: Any = batch.lines if isinstance(batch.lines, range) else np.array(batch.lines)
        self._places.append(replace(batch, lines=lines, columns={}))

    def check(self) -> None:
        ordered: Longs = np.concatenate(self._hashes)
        ordered.sort()
        if (repeated := ordered[1:][ordered[1:] == ordered[:-1]]).size:
            first, second, *_ = (
                batch.place(int(row))
                for batch, hashes in zip(self._places, self._hashes[1:], strict=True)
                for row in np.flatnonzero(hashes == repeated[0])[:2]
            )
            raise InvalidError(
                f"the ids in {quoted(self._column)} repeat, as in {first} and {second}; "
                f"pass {self._advice}"
            )


def id_converter(table: Table, column: str) -> Callable[[Any], Id]:
    """For a column of ids or tokens."""
    sample = table[column].filled
    if table[column].type != Type.NUMBER or not isinstance(sample[0], str) or not table.is_text:
        return _unless_null if table.facts["format"] == "csv" else as_id
    # pandas writes 7.0 for 7 in a column that once had a gap.
    are_floats = all(_WHOLE_FLOAT.fullmatch(cell) for cell in sample if is_number(cell))

    def convert(cell: str) -> Id:
        if isinstance(value := as_id(cell), int):
            return value
        if are_floats and (whole := _WHOLE_FLOAT.fullmatch(value)):
            return int(whole[1])
        if value in NULLS:
            raise _missing(value)
        if names.is_heading_or_total(value):
            raise ValueError(f"{value!r} is a heading or a total; remove that row")
        return _from_scientific(value)

    return convert


def _unless_null(cell: str) -> Id:
    if cell == POSTGRES_NULL:
        raise _missing(cell)
    return as_id(cell)


def _missing(cell: str) -> ValueError:
    return ValueError(f"{cell} stands for a missing value; remove that row")


def _from_scientific(cell: str) -> Id:
    """NumPy writes 1.000e+02 for 100, and R writes 1e+05."""
    if not (parts := _SCIENTIFIC.fullmatch(cell)) or (value := Decimal(cell)) != int(value):
        return cell
    decimals, exponent = len(parts[1] or ""), int(parts[2])
    # R uses this form only where it is exact and short. A fixed format such as %.6e rounds.
    if abs(value) >= 2**53 or 3 < decimals < exponent:
        raise ValueError(f"{cell} may have been rounded; save the column as integers or as text")
    return int(value)
