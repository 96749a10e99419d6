"""From what a cell holds to a number, an id or a list."""

import csv
import json
import re
from ast import literal_eval
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np

from nearfar_engine.arrays import Array
from nearfar_server.errors import quoted

BLANKS = " \t\n\v\f\xa0\u2009\u200b\u202f\u3000\ufeff\x1a"
NUMBER = re.compile(r"[-+−]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)

_GROUPED = re.compile(r"[-+−]?\d{1,3}([ ,.'\xa0\u202f]\d{3})+([.,]\d+)?", re.ASCII)
_WHOLE = re.compile(r"[-+−]?\d{1,400}", re.ASCII)
_INTEGER = re.compile(r"0|-?[1-9]\d{0,19}", re.ASCII)
_ROUNDED_ID = re.compile(r"\d[.,]\d+E\+\d\d", re.ASCII)
_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^)]*)\)")
_CONSTRUCTOR = re.compile(
    r"(?:array|tensor|DenseVector)\((\[.*\])[^\[\]]*\)|c(\(.*\))"
    r"|frozenset\((\{.*\})\)|(?:frozen)?set(\(\))",
    re.DOTALL,
)
_WHOLE_FLOAT_MEMBER = re.compile(r"(0|-?[1-9]\d{0,14})\.0?", re.ASCII)
_MISSING_NUMBERS = ("null", "None", "nan", "NaN")
_SPARK_SPARSE = re.compile(r"\((\d{1,9}), ?\[([\d, ]*)\], ?\[([^\]]*)\]\)", re.ASCII)
_ELIDED = re.compile(r"[\s,]\.\.\.[\s,]")
_BRACKETS = ("[]", "()", "{}")


@dataclass(frozen=True)
class Sparse:
    """A vector of `size` values, of which only those at `indices` are given."""

    size: int
    indices: Any
    values: Any

    def __len__(self) -> int:
        return self.size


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
        return _is_in_brackets(cell) or bool(_CONSTRUCTOR.fullmatch(cell))
    return isinstance(cell, list | np.ndarray | Sparse)


def _is_in_brackets(text: str) -> bool:
    """Not so in `[video] The title [HD]`, where the first bracket closes before the end."""
    if text[:1] + text[-1:] not in _BRACKETS:
        return False
    inside = text[1 : text.index(text[-1])]
    return len(inside) == len(text) - 2 or any(mark in inside for mark in (text[0], "'", '"'))


def is_vector(cell: Any) -> bool:
    if isinstance(cell, np.ndarray):
        return cell.dtype.kind in "fiub"
    if is_number(cell) or isinstance(values := values_of(cell), Sparse):
        return not is_number(cell)
    if isinstance(cell, str) and not is_list(cell):
        return len(values) > 1 and all(map(is_number, values[:8]))
    # One number in round brackets is how accountants write a negative one.
    least = 2 if isinstance(cell, str) and cell[0] == "(" else 1
    return len(values) >= least and mostly(is_number, values[:8])


def may_be_sparse(cell: Any) -> bool:
    return isinstance(cell, Sparse | dict) or (isinstance(cell, str) and cell.endswith("])"))


def mostly(test: Callable[[Any], object], cells: Iterable[Any]) -> bool:
    """So that one bad cell gets an error, and does not change what its column is taken for."""
    verdicts = [bool(test(cell)) for cell in cells if not is_blank(cell)]
    return 0 < len(verdicts) <= 2 * sum(verdicts)


def as_number(cell: Any) -> float | None:
    """For a look at a sample, so either decimal mark will do."""
    text = str(cell)
    return float(text.replace(",", ".").replace("−", "-")) if NUMBER.fullmatch(text) else None


def values_of(cell: Any) -> Any:
    """The values of a vector that is one cell: `[1, 2]`, `[1 2]`, `[0,5; 1,5]`, `1 2`, or one of
    Spark ML's. They are a sequence, or `Sparse`."""
    if isinstance(cell, dict) and cell.keys() >= {"type", "values"}:
        parts: Any = cell.get("size"), cell.get("indices"), cell["values"]
        is_sparse = cell["type"] == 0 and list(map(type, parts)) == [int, list, list]
        return Sparse(*parts) if is_sparse and parts[0] > 0 else values_of(cell["values"])
    if not isinstance(cell, str):
        return cell if is_list(cell) else [cell]
    if spark := _SPARK_SPARSE.fullmatch(cell):
        return Sparse(int(spark[1]), values_of(spark[2]), values_of(spark[3]))
    text = _bare(cell)[1:-1] if is_list(cell) else cell
    for mark in (";", ", " if ", " in text and NUMBER.fullmatch(text.partition(", ")[0]) else ","):
        if mark in text:
            return [value.strip() for value in text.split(mark)]
    return text.split()


def _bare(text: str) -> str:
    """A list without the names of types that Python, NumPy, PyTorch and R print with it."""
    if call := _CONSTRUCTOR.fullmatch(text):
        text = next(filter(None, call.groups()))
    return _NUMPY_SCALAR.sub(r"\1", text) if "np." in text else text


def check_complete(cell: Any) -> None:
    if isinstance(cell, str) and is_list(cell) and _ELIDED.search(_without_strings(cell)):
        raise ValueError(
            "the list has `...` in place of most values, since NumPy cut it short when the file "
            "was written; save it again as Parquet, or call .tolist() on each array first"
        )


def _without_strings(text: str) -> str:
    return re.sub(r"""'[^']*'|"[^"]*\"""", "_", text) if "..." in text else ""


def numbers(cells: Sequence[Any], decimal_comma: bool) -> Array:
    """Raises ValueError if any cell is not a plain number."""
    kinds = set(map(type, cells))
    if kinds == {str}:
        text = "\0".join(cells).replace("−", "-")
        if "_" in text or (decimal_comma and "." in text) or text.count("\0") >= len(cells):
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
        if cell[0] not in "-0123456789":
            return cell
        if _INTEGER.fullmatch(cell) and -(2**63) <= (number := int(cell)) < 2**64:
            return number
        if _ROUNDED_ID.fullmatch(cell):
            raise ValueError(f"a spreadsheet has rounded {cell}; save the column as text")
        return cell
    if type(cell) is int and -(2**63) <= cell < 2**64:
        return cell
    if isinstance(cell, float | Decimal) and float(cell).is_integer() and abs(float(cell)) < 2**53:
        return int(cell)
    if isinstance(cell, UUID):
        return str(cell)
    if isinstance(cell, dict) and list(cell) in (["$oid"], ["$uuid"], ["$numberLong"]):
        (value,) = cell.values()  # MongoDB's extended JSON.
        return as_id(value) if "$numberLong" in cell else str(value)
    raise ValueError(f"expected a text or a 64-bit integer, got {shown(cell)}")


def tokens_of(cell: Any, separator: str) -> list[int | str]:
    if isinstance(cell, str) and is_list(cell):
        is_quoted = "'" in cell or '"' in cell
        members = members_of(cell, separator)
        cell = members if is_quoted else _without_fractions(members)
    elif isinstance(cell, str):
        cell = split(cell, separator)
    values = cell.tolist() if isinstance(cell, np.ndarray) else cell
    values = values if isinstance(values, list) else [values]
    return [as_id(one) for one in values if not is_blank(one)]


def _without_fractions(members: list[str]) -> list[str]:
    """pandas writes [7.0, 8.0] for [7, 8] if the column once had a gap."""
    wholes = [whole[1] for one in members if (whole := _WHOLE_FLOAT_MEMBER.fullmatch(one))]
    return wholes if len(wholes) == len(members) else members


def split(text: str, separator: str) -> list[str]:
    parts = text.split() if separator == " " else text.split(separator)
    return [stripped for part in parts if (stripped := part.strip(BLANKS))]


def members_of(cell: str, separator: str = ",") -> list[Any]:
    """Of a list as JSON, Python, NumPy, R, Postgres or DuckDB writes it. Members without quotes
    come back as text. They are separated by commas, or else by `separator`."""
    check_complete(cell)
    text = _bare(cell)
    inner = text[1:-1]
    if "'" not in inner and '"' not in inner:
        is_by_commas = "," in inner and (separator == " " or separator not in inner)
        return _without_nulls(split(inner, "," if is_by_commas else separator))
    # NumPy leaves out the commas, and Python would join the strings.
    with_commas = re.sub(r"""(['"])\s+(['"])(?=[^,\]])""", r"\1, \2", inner)
    for parse, body in ((json.loads, inner), (literal_eval, with_commas)):
        try:
            return list(parse(f"[{body}]"))
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            continue
    # Postgres and DuckDB quote only the members that need it.
    quote = '"' if text[0] == "{" else "'"
    try:
        rows = csv.reader(
            [inner], quotechar=quote, escapechar="\\", skipinitialspace=True, strict=True
        )
        return _without_nulls(next(rows))
    except csv.Error:
        raise ValueError(
            f"{shown(cell)} cannot be read as a list; write it like [1, 2, 3]"
        ) from None


def _without_nulls(members: list[str]) -> list[str]:
    """`None` and the like are missing values only among numbers. Among words, they are words."""
    members = [member for member in members if member != "NULL"]
    present = [member for member in members if member not in _MISSING_NUMBERS]
    return present if present and all(map(is_number, present)) else members


def shown(cell: Any) -> str:
    return "an empty cell" if is_blank(cell) else quoted(cell)
