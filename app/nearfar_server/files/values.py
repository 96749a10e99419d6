"""From the cells of one column to attribute values, as JSON can hold them."""

import math
from ast import literal_eval
from collections.abc import Callable, Sequence
from datetime import date, time, timedelta
from decimal import Decimal
from functools import partial
from typing import Any
from uuid import UUID

import numpy as np
import orjson

from nearfar_server.files import cells
from nearfar_server.files.instants import iso_instant

Converter = Callable[[str], Any]
"""Raises ValueError for a cell that is not of its type."""

POSTGRES_NULL = "\\N"
NULLS = frozenset(
    [POSTGRES_NULL, "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL", "null", "None"]
)
_NO_VALUE = NULLS | {"-", "?", ".", "inf", "-inf", "Inf", "-Inf", "Infinity", "-Infinity"}
"""Among numbers, truth values, lists or dates. Among texts, `NA` may well be Namibia."""
_TRUTHS = {"true": True, "false": False}
_MONGO_TEXTS = ("$oid", "$uuid", "$date")
_MONGO_NUMBERS = ("$numberLong", "$numberInt", "$numberDouble", "$numberDecimal")


def text_converter(
    sample: Sequence[str], decimal_comma: bool, date_order: str | None
) -> Converter | None:
    """For a column of CSV: to the first type that fits all of the sample. A later cell of another
    type stays text. None if the sample has no value to go by."""
    if not (filled := set(sample) - _NO_VALUE):
        return None
    converters: list[Converter] = [partial(_number, decimal_comma), _truth]
    if "t" in filled:  # A lone `f` may stand for anything.
        converters.append(_postgres_truth)
    # Brackets alone, as in `[deleted]` or around a GUID, do not make a list.
    if any(len(cell) == 2 or set(cell) & set(",'\"") or cells.is_vector(cell) for cell in filled):
        converters += [_object] * any(":" in cell for cell in filled)
        converters += [_json_list, _number_list, _text_list]
    converters.append(partial(iso_instant, order=date_order))
    for convert in converters:
        if fits(convert, filled):
            return partial(or_text, convert)
    return as_text


def fits(convert: Converter, sample: Any) -> bool:
    try:
        for cell in sample:
            convert(cell)
    except ValueError:
        return False
    return True


def as_text(cell: str) -> str | None:
    return None if cell == POSTGRES_NULL else cell


def or_text(convert: Converter, cell: str) -> Any:
    try:
        return None if cell in _NO_VALUE else convert(cell)
    except ValueError:
        return cell


def _number(decimal_comma: bool, cell: str) -> int | float:
    if cells.is_whole(cell):
        if isinstance(whole := cells.as_id(cell), str):
            raise ValueError  # Such as a postcode with a leading zero.
        return whole
    if not cells.NUMBER.fullmatch(cell) or ("." if decimal_comma else ",") in cell:
        raise ValueError
    if not math.isfinite(value := float(cell.replace(",", ".").replace("−", "-"))):
        raise ValueError
    return value


def _truth(cell: str) -> bool:
    if cell.lower() not in _TRUTHS:
        raise ValueError
    return _TRUTHS[cell.lower()]


def _postgres_truth(cell: str) -> bool:
    return bool(("f", "t").index(cell))


def _object(cell: str) -> Any:
    """As JSON or Python writes it."""
    for parse in (orjson.loads, literal_eval) if cell[0] == "{" else ():
        try:
            return orjson.loads(orjson.dumps({**parse(cell)}))
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            continue
    raise ValueError


def _json_list(cell: str) -> Any:
    if cell[0] != "[":
        raise ValueError
    return orjson.loads(cell)


def _number_list(cell: str) -> list[int | float]:
    if set(cell) & set("'\""):
        raise ValueError
    return [_number(False, member) for member in _text_list(cell, " ")]


def _text_list(cell: str, separator: str = ",") -> list[Any]:
    # Round brackets without quotes are as likely a remark or a pair of coordinates.
    if not cells.is_list(cell) or (cell[0] == "(" and cell[1] not in "'\")"):
        raise ValueError
    return [plain(member) for member in cells.members_of(cell, separator)]


def plain(value: Any) -> Any:
    """For a cell of a format that has types."""
    if isinstance(value, np.ndarray | list | tuple):
        return [plain(one) for one in (value.tolist() if isinstance(value, np.ndarray) else value)]
    if isinstance(value, dict):
        return _unwrapped({name: plain(one) for name, one in value.items()})
    if isinstance(value, float | Decimal):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, timedelta):
        return value.total_seconds()
    if isinstance(value, date | time):
        return value.isoformat()
    return str(value) if isinstance(value, UUID) else value


def _unwrapped(members: dict[str, Any]) -> Any:
    """MongoDB's extended JSON wraps a value in an object that names its type."""
    if len(members) != 1:
        return members
    ((name, value),) = members.items()
    if name in _MONGO_NUMBERS:
        return or_text(partial(_number, False), str(value))
    return value if name in _MONGO_TEXTS else members


def is_binary(value: Any) -> bool:
    """Also for an object or a list that holds bytes, as an image of Hugging Face does."""
    if isinstance(value, dict | list):
        return any(map(is_binary, value.values() if isinstance(value, dict) else value))
    return isinstance(value, bytes | cells.Sparse)
