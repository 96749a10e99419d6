"""Ids, sets and attributes, from lists, arrays, sparse matrices and data frames.

A data frame may be of pandas, Polars or Arrow. None of those is imported.
"""

from collections.abc import Iterable, Mapping
from decimal import Decimal
from itertools import pairwise
from typing import Any

import numpy as np

from nearfar._encoding import Id, converter_of, to_json
from nearfar._errors import InvalidRequestError


def listed(values: Any, name: str) -> list[Any]:
    """The values of a sequence, or of a data frame that has one column."""
    if _is_frame(values):
        # Iterating over a frame would give its columns, or their names.
        if len(columns := _columns_of(values, name)) != 1:
            raise InvalidRequestError(f"{name}: expected one column, got {len(columns)}")
        (values,) = columns.values()
    is_scalar = isinstance(values, str | bytes) or getattr(values, "shape", None) == ()
    if is_scalar or isinstance(values, Mapping) or not isinstance(values, Iterable):
        raise InvalidRequestError(f"{name}: expected a list, got {type(values).__name__}")
    convert = converter_of(values)
    return convert() if convert else list(values)


def ids_of(values: Any, name: str, unit: str = ": row") -> list[Id]:
    """One row of a sparse matrix stands for the numbers of its columns that are not zero."""
    if type(values) is not list:
        values = _listed_ids(values, name)
    if set(map(type, values)) <= {int, str}:
        return values  # type: ignore[no-any-return]
    return [id_of(value, f"{name}{unit} {at}") for at, value in enumerate(values)]


def _listed_ids(values: Any, name: str) -> list[Any]:
    if hasattr(values, "tocsr"):
        if len(rows := _sparse_rows(values)) != 1:
            raise InvalidRequestError(f"{name}: expected one sparse row, got {len(rows)}")
        return rows[0]
    if isinstance(values, np.ndarray) and values.shape[1:] == (1,):
        values = np.ravel(values)
    return _with_precision(values, name)


def id_of(value: Any, name: str = "id") -> Any:
    """A whole number such as 1.0 is the id 1. pandas makes those of a column that had a gap."""
    if not isinstance(value, float | np.floating | Decimal):
        return value
    if not (np.isfinite(float(value)) and value == int(value)):
        raise InvalidRequestError(f"{name}: expected a string or a whole number, got {value}")
    if not isinstance(value, Decimal) and np.spacing(np.abs(value)) > 1:
        raise InvalidRequestError(
            f"{name}: {value} is too large to be exact as a float; read such ids as integers"
        )
    return int(value)


def tokens_of(values: Any, name: str) -> list[Id]:
    tokens = ids_of(values, name, ", column")
    if isinstance(values, np.ndarray) and values.dtype.kind == "f" and tokens.count(0) > 1:
        raise _dense(name)
    return tokens


def sets_of(values: Any) -> list[list[Id]]:
    """The tokens of a sparse matrix's row are the numbers of its columns that are not zero."""
    if hasattr(values, "tocsr"):
        return _sparse_rows(values)
    if isinstance(values, np.ndarray) and values.ndim == 2:
        is_flags = values.shape[1] > 2 and values.size and np.isin(values, (0, 1)).all()
        if is_flags or values.dtype.kind == "f":
            raise _dense("sets")
    return [tokens_of(row, f"sets: row {at}") for at, row in enumerate(listed(values, "sets"))]


def attributes_of(values: Any) -> list[bytes]:
    """Each row as JSON. The columns of a data frame are the keys."""
    if not _is_frame(values):
        rows = listed(values, "attributes")
    elif columns := _columns_of(values, "attributes"):
        cells = zip(*(_with_precision(one, key) for key, one in columns.items()), strict=True)
        rows = [dict(zip(columns, row, strict=True)) for row in cells]
    else:
        rows = [None] * len(values)
    return [_row_as_json(row, at) for at, row in enumerate(rows)]


def _row_as_json(row: Any, at: int) -> bytes:
    try:
        return to_json(row, f"attributes: row {at}")
    except InvalidRequestError:
        for key, value in row.items() if isinstance(row, Mapping) else ():
            to_json({key: value}, f"attributes: row {at}, key {key!r}")
        raise


def _is_frame(values: Any) -> bool:
    return hasattr(values, "columns") and len(getattr(values, "shape", ())) == 2


def _columns_of(frame: Any, name: str) -> dict[str, Any]:
    labels = list(frame.column_names if hasattr(type(frame), "column_names") else frame.columns)
    if len(set(keys := list(map(str, labels)))) < len(keys):
        raise InvalidRequestError(f"{name}: two columns are named {max(keys, key=keys.count)!r}")
    return {key: frame[label] for key, label in zip(keys, labels, strict=True)}


def _with_precision(column: Any, name: str) -> list[Any]:
    """Like `listed`, but float32 stays so. As a Python float, its 0.1 would be 0.10000000149."""
    kind = getattr(column, "dtype" if hasattr(type(column), "dtype") else "type", None)
    is_narrow = str(kind).lower() in ("float32", "float16", "float")  # Arrow says "float".
    return list(np.ravel(column)) if is_narrow and np.ndim(column) == 1 else listed(column, name)


def _sparse_rows(matrix: Any) -> list[list[Id]]:
    rows = matrix.tocsr(copy=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    columns = rows.indices.tolist()
    return [columns[start:end] for start, end in pairwise(rows.indptr.tolist())]


def _dense(name: str) -> InvalidRequestError:
    return InvalidRequestError(
        f"{name}: these look like weights or flags, and not like tokens; "
        "give a SciPy sparse matrix, whose column numbers are the tokens, or lists of tokens"
    )
