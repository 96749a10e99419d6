"""From what a cell holds to a number, an id, a list or an attribute."""

import json
import math
import re
from ast import literal_eval
from collections.abc import Callable, Iterable, Sequence
from datetime import date, time
from decimal import Decimal
from typing import Any

import numpy as np

from nearfar_engine.arrays import Array
from nearfar_server.errors import quoted
from nearfar_server.files.source import BLANKS

NUMBER = re.compile(r"[-+−]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+−]?\d{1,3}([ ,.'\xa0\u202f]\d{3})+([.,]\d+)?", re.ASCII)
_WHOLE = re.compile(r"[-+−]?\d+", re.ASCII)
_INTEGER = re.compile(r"0|-?[1-9]\d{0,19}", re.ASCII)
_ROUNDED_ID = re.compile(r"\d[.,]\d+E\+\d\d", re.ASCII)
_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^)]*)\)")
_BRACKETS = ("[]", "()", "{}")
_TRUTHS = {"true": True, "false": False}


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell)


def is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))
    return isinstance(cell, int | float | Decimal) and not isinstance(cell, bool)


def is_whole(cell: Any) -> bool:
    return bool(_WHOLE.fullmatch(cell)) if isinstance(cell, str) else type(cell) is int


def is_list(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell[:1] + cell[-1:] in _BRACKETS
    return isinstance(cell, list | np.ndarray)


def is_vector(cell: Any) -> bool:
    if not (is_list(cell) or isinstance(cell, str)) or is_number(cell):
        return False
    values = values_of(cell)[:8]
    # One number in round brackets is how accountants write a negative one.
    may_be_single = cell[:1] in "[{" if isinstance(cell, str) else True
    return len(values) > (not may_be_single) and mostly(is_number, np.array(values, object))


def mostly(test: Callable[[Any], object], cells: Iterable[Any]) -> bool:
    """So that one bad cell gets an error, and does not change what its column is taken for."""
    verdicts = [bool(test(cell)) for cell in cells if not is_blank(cell)]
    return 0 < len(verdicts) <= 2 * sum(verdicts)


def values_of(cell: Any) -> Sequence[Any]:
    """The values of a vector that is one cell: `[1, 2]`, `[1 2]`, `[0,5; 1,5]` or `1 2`."""
    if not isinstance(cell, str):
        return cell if is_list(cell) else [cell]
    text = cell[1:-1] if is_list(cell) else cell
    text = _NUMPY_SCALAR.sub(r"\1", text) if "np." in text else text
    for mark in (";", ", " if ", " in text and NUMBER.fullmatch(text.partition(", ")[0]) else ","):
        if mark in text:
            return [value.strip() for value in text.split(mark)]
    return text.split()


def numbers(cells: Sequence[Any], decimal_comma: bool) -> Array:
    """Raises ValueError if any cell is not a plain number."""
    kinds = set(map(type, cells))
    if kinds == {str}:
        text = "\0".join(cells).replace("−", "-")
        if "_" in text or (decimal_comma and "." in text):
            raise ValueError
        return np.array((text.replace(",", ".") if decimal_comma else text).split("\0"), float)
    if kinds <= {int, float, Decimal, str}:
        try:
            return np.array(cells, float)
        except OverflowError:
            pass
    raise ValueError


def as_id(cell: Any) -> int | str:
    """Also for tokens. Only a plainly written integer becomes one, so `007` stays as it is."""
    if isinstance(cell, str) and cell:
        if _INTEGER.fullmatch(cell) and -(2**63) <= (number := int(cell)) < 2**64:
            return number
        if _ROUNDED_ID.fullmatch(cell):
            raise ValueError(f"a spreadsheet has rounded {cell}; save the column as text")
        return cell
    if type(cell) is int and -(2**63) <= cell < 2**64:
        return cell
    if type(cell) is float and cell.is_integer() and abs(cell) < 2**53:
        return int(cell)
    raise ValueError(f"expected a text or a 64-bit integer, got {shown(cell)}")


def tokens_of(cell: Any, separator: str) -> list[int | str]:
    if isinstance(cell, str) and is_list(cell):
        cell = _literal(cell, separator)
    if isinstance(cell, str):
        parts = cell.split() if separator == " " else cell.split(separator)
        cell = [part.strip(BLANKS) for part in parts]
    values = cell.tolist() if isinstance(cell, np.ndarray) else cell
    return [as_id(one) for one in (values if is_list(values) else [values]) if not is_blank(one)]


def _literal(text: str, separator: str) -> Any:
    """A list as JSON or Python writes it; else the text between its brackets."""
    if "'" not in text and '"' not in text:
        return text[1:-1] if separator in text or "," not in text else text[1:-1].split(",")
    for parse in (json.loads, literal_eval):
        try:
            # NumPy leaves out the commas, and Python would join the strings.
            return list(parse(re.sub(r"'\s+'(?=[^,\]])", "', '", text)))
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            continue
    raise ValueError(f"{shown(text)} is not a list that JSON or Python would write")


def attribute_reader(sample: Sequence[str], decimal_comma: bool) -> Callable[[str], Any]:
    """For a column of text, by its first cells. A later cell of another kind stays text."""

    def number(cell: str) -> Any:
        if _WHOLE.fullmatch(cell):
            return as_id(cell)
        is_plain = NUMBER.fullmatch(cell) and ("." if decimal_comma else ",") not in cell
        value = float(cell.replace(",", ".").replace("−", "-")) if is_plain else math.nan
        return value if math.isfinite(value) else cell

    def truth(cell: str) -> Any:
        return _TRUTHS.get(cell.lower(), cell)

    def listing(cell: str) -> Any:
        try:
            return _literal(cell, "\0") if is_list(cell) and cell[1:2] in "'\"" else cell
        except ValueError:
            return cell

    filled = [cell for cell in sample if cell]
    for read in (number, truth, listing):
        if filled and not any(isinstance(read(cell), str) for cell in filled):
            return read
    return str


def plain(value: Any) -> Any:
    """A typed cell as JSON can hold it."""
    if isinstance(value, np.ndarray | list | tuple):
        return [plain(one) for one in (value.tolist() if isinstance(value, np.ndarray) else value)]
    if isinstance(value, dict):
        return {name: plain(one) for name, one in value.items()}
    if isinstance(value, float | Decimal):
        return float(value) if math.isfinite(value) else None
    return value.isoformat() if isinstance(value, date | time) else value


def shown(cell: Any) -> str:
    return "an empty cell" if is_blank(cell) else quoted(cell)
