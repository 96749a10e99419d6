"""Which column holds the codes, how long they are, and how they are written."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from nearfar_server.errors import InvalidError
from nearfar_server.files import names
from nearfar_server.files.cells import Sparse, as_number, is_list, mostly
from nearfar_server.files.columns import Column
from nearfar_server.files.options import CodeOptions
from nearfar_server.files.readings import Evidence, Reading, choose, signs
from nearfar_server.files.table import Table, listing

_HEX = re.compile(r"(?:0x)?([0-9a-f]{8,})", re.IGNORECASE)
_BITS_PER_CHARACTER = {"bits": 1, "hex": 4}
_TEXT_FORMS, _LIST_FORMS = ("hex", "base64", "bits", "int"), ("bits", "bytes", "positions")
_TRIED = 50


def code_column(table: Table, options: CodeOptions) -> str:
    if options.code_column:
        return table.column("code_column", options.code_column)
    free = names.without_row_labels(table.names) or table.names
    if named := names.first_named(free, names.CODE_NAMES):
        return named
    readings = []
    for name in [name for name in free if not names.is_id_like(name)] or free:
        fits = mostly(lambda cell: _is_hex(cell) or _is_packed(cell), table[name].filled)
        evidence = (
            Evidence.POSSIBLE if len(free) > 1 and names.is_id_like(name) else Evidence.CONTENT
        )
        readings.append(Reading(name, f"code_column={name}", evidence, signs=signs(fits=fits)))
    return choose(f"it is unclear which of {listing(table.names)} holds the codes", readings)


def evident_bits(table: Table, name: str, encoding: str | None) -> int:
    column, stored = table[name], table.head.columns.get(name)
    first = column.filled[0] if column.filled else None
    if isinstance(first, Sparse):
        return first.size
    if isinstance(first, bytes):
        return 8 * len(first)
    if isinstance(stored, np.ndarray) and stored.ndim == 1 and stored.dtype.kind in "iu":
        return 8 * stored.itemsize
    if is_list(first) and encoding != "positions" and (length := column.usual_length):
        are_bits = all(as_number(one) in (0, 1) or one in (0, 1) for one in _values(column))
        if are_bits and encoding in (None, "bits"):
            return length
        if _is_packed(first) or encoding in ("bytes", "packbits"):
            return 8 * length
    digits = [_HEX.sub(r"\1", cell) for cell in column.filled if _is_hex(cell)]
    if (
        digits
        and 2 * len(digits) >= len(column.filled)
        and encoding in (None, *_BITS_PER_CHARACTER)
    ):
        text, length = "".join(digits), sorted(map(len, digits))[len(digits) // 2]
        form = encoding or ("bits" if not text.strip("01") else "hex")
        if encoding or form == "bits" or not text.isdecimal():
            return length * _BITS_PER_CHARACTER[form]
    raise InvalidError("the length of the codes cannot be inferred; pass `bits=NUMBER`")


def evident_encoding(column: Column, bits: int, decodes: Callable[[Any, str], bool]) -> str:
    """Among those that decode the most cells, so that a bad cell gets an error of its own."""
    sample = column.filled[:_TRIED]
    are_lists = mostly(is_list, sample)
    # Only where a code does not fill its last byte does `packbits` differ from `bytes`.
    forms = [*_LIST_FORMS, *["packbits"] * bool(bits % 8)] if are_lists else _TEXT_FORMS
    counts = {form: sum(decodes(cell, form) for cell in sample) for form in forms}
    fitting = [form for form in forms if counts[form] == max(counts.values())]
    if are_lists:
        return _list_encoding(column, bits, fitting if any(counts.values()) else [])
    is_padded = any(isinstance(cell, str) and re.match("0.", cell) for cell in sample)
    if not {"hex", "int"} <= set(fitting) or is_padded or not counts["hex"]:
        return fitting[0]
    readings = [Reading(form, f"encoding={form}", Evidence.CONTENT) for form in ("hex", "int")]
    return choose("the codes may be hex or decimal", readings)


def _list_encoding(column: Column, bits: int, fitting: list[str]) -> str:
    """A list of numbers holds a code's bits, its packed bytes, or the positions of its ones."""
    if isinstance(column.filled[0], Sparse):
        return "positions"
    rows = [[as_number(one) or 0 for one in row] for row in column.lists]
    # No position is given twice, and no one stores positions as a matrix of bytes.
    may_be_positions = not _is_packed(column.filled[0]) and (
        column.usual_length is None or all(len(set(row)) == len(row) for row in rows)
    )
    if not may_be_positions:
        fitting = [form for form in fitting if form != "positions"]
    if not fitting and not may_be_positions:
        values = [value for row in rows for value in row] or [0]
        raise InvalidError(
            f"a code of {bits} bits is a row of {bits} zeros and ones, or of {-(-bits // 8)} bytes "
            f"from 0 to 255, and these rows have {len(rows[0])} values from {min(values):g} to "
            f"{max(values):g}; for the positions of the ones, pass `encoding=positions`"
        )
    ascend = all(row == sorted(row) for row in rows)
    readings = [
        Reading(
            form,
            f"encoding={form}",
            Evidence.CONTENT,
            signs=signs(fits=ascend and form == "positions"),
        )
        for form in fitting or ["positions"]
    ]
    return choose("the numbers in a row can be read in several ways", readings)


def _values(column: Column) -> list[Any]:
    return [value for row in column.lists for value in row]


def _is_hex(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_HEX.fullmatch(cell))


def _is_packed(cell: Any) -> bool:
    return isinstance(cell, bytes) or (isinstance(cell, np.ndarray) and cell.dtype.char in "B?")
