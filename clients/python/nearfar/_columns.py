"""Ids, sets and attributes, from lists, arrays, sparse matrices and data frames.

A data frame may be of pandas, Polars or Arrow. None of those is imported.
"""

import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from nearfar._encoding import Id, compact_copy, is_gap, to_json, to_python
from nearfar._errors import InvalidRequestError

_FRACTIONAL = (float, np.floating, Decimal)
_ID_NAME = re.compile(r"(\b|_)(?i:ids?|sku)$|Ids?$|ID$")
_WEIGHT_NAMES = ("count", "rating", "score", "weight")


def listed(values: Any, name: str) -> list[Any]:
    """The values of a sequence, or of a data frame that has one column."""
    if is_frame(values):
        # Iterating over a frame would give its columns, or their names.
        if len(columns := columns_of(values, name)) != 1:
            raise InvalidRequestError(f"{name}: expected one column, got {len(columns)}")
        (values,) = columns.values()
    is_scalar = isinstance(values, str | bytes) or getattr(values, "shape", None) == ()
    if is_scalar or isinstance(values, Mapping) or not isinstance(values, Iterable):
        raise InvalidRequestError(f"{name}: expected a list, got {type(values).__name__}")
    try:
        converted = to_python(values)
    except (ValueError, OverflowError) as error:  # Such as a timestamp past the year 9999.
        raise InvalidRequestError(f"{name}: {error}") from None
    return list(converted)


def ids_of(values: Any, name: str, unit: str = ": row") -> list[Id]:
    """One row of a sparse matrix stands for the numbers of its columns that are not zero.

    An error gives the place of a value as `name`, then `unit`, then its number.
    """
    if hasattr(values, "tocsr"):
        if len(rows := _sparse_rows(values)) != 1:
            raise InvalidRequestError(f"{name}: expected one sparse row, got {len(rows)}")
        return rows[0]
    if isinstance(values, np.ndarray) and values.shape[1:] == (1,):
        values = np.ravel(values)
    ids = values if type(values) is list else listed(values, name)
    if not any(issubclass(kind, _FRACTIONAL) for kind in set(map(type, ids))):
        return ids
    ids = [id_of(value, f"{name}{unit} {at}") for at, value in enumerate(ids)]
    if ids.count(0) > 1:
        raise _dense_row_error(name)
    return ids


def id_of(value: Any, name: str = "id") -> Any:
    """A whole number such as 1.0 is the id 1. pandas makes those of a column that had a gap."""
    if not isinstance(value, _FRACTIONAL):
        return value
    if not (np.isfinite(float(value)) and value == int(value)):
        raise InvalidRequestError(f"{name}: expected a string or a whole number, got {value}")
    if not isinstance(value, Decimal) and np.spacing(np.abs(value)) > 1:
        raise InvalidRequestError(
            f"{name}: {value} is too large to be exact as a float; read such ids as integers"
        )
    return int(value)


def tokens_of(values: Any, name: str) -> list[Id]:
    if isinstance(values, np.ndarray) and _is_indicator_matrix([values]):
        raise _dense_row_error(name)
    return ids_of(values, name)


def sets_of(values: Any, name: str = "sets") -> list[list[Id]]:
    """The tokens of a sparse matrix's row are the numbers of its columns that are not zero."""
    if hasattr(values, "tocsr"):
        return _sparse_rows(values)
    is_matrix = isinstance(values, np.ndarray) and values.ndim == 2
    rows = list(np.asarray(values)) if is_matrix else listed(values, name)
    if _is_indicator_matrix(rows) or (is_matrix and values.dtype.kind == "f"):
        raise _dense_row_error(name)
    return [ids_of(row, f"{name}: row {at}", ", column") for at, row in enumerate(rows)]


def _is_indicator_matrix(rows: list[Any]) -> bool:
    """Whether these are the rows of a dense 0/1 matrix. A set has at most two such tokens."""
    return bool(rows) and all(
        isinstance(row, np.ndarray) and row.size > 2 and np.isin(row, (0, 1)).all() for row in rows
    )


def attributes_of(values: Any, skips_gaps: bool) -> list[bytes]:
    """Each row as JSON. The columns of a data frame are the keys, and its nulls are gaps too."""
    if not is_frame(values):
        rows = listed(values, "attributes")
    elif columns := columns_of(values, "attributes"):
        cells = zip(
            *(listed(one, f"attributes: key {key!r}") for key, one in columns.items()), strict=True
        )
        rows = [dict(zip(columns, row, strict=True)) for row in cells]
    else:
        rows = [None] * len(values)
    if skips_gaps:
        rows = list(map(partial(without_gaps, keeps_none=not is_frame(values)), rows))
    return [_row_as_json(row, at) for at, row in enumerate(rows)]


def without_gaps(row: Any, keeps_none: bool = True) -> Any:
    if not isinstance(row, Mapping):
        return row
    return {
        key: one for key, one in row.items() if (keeps_none if one is None else not is_gap(one))
    }


def check_order(rows: Any, ids: list[Id]) -> None:
    """Rows are matched by position, which is wrong if they are labelled with the ids themselves."""
    id_column = listed(rows["id"], "id") if is_frame(rows) and "id" in _names_of(rows) else []
    for labels in filter(None, [_labels_of(rows), id_column]):
        own, given = list(map(str, labels)), list(map(str, ids))
        moved = {label for label, item in zip(own, given, strict=False) if label != item}
        # Numbers may be among the ids by chance, unless all of them are.
        is_telling = isinstance(labels[0], str) or sorted(own) == sorted(given)
        if is_telling and not moved.isdisjoint(given):
            raise InvalidRequestError(
                "the rows' index or column `id` has the ids in another order than `ids`, and rows "
                "are matched by position; give that index or column as the ids"
            )


def refuse_weights(values: Any, name: str) -> None:
    """Refuse a pandas Series that looks like a number for each id, and not like ids."""
    if getattr(values, "ndim", None) != 1 or not hasattr(values, "iloc"):
        return
    title, labels = str(values.name), _labels_of(values)
    is_keyed = bool(labels) and len(set(labels)) == len(labels) and not _ID_NAME.search(title)
    if values.dtype.kind in "fiu" and (is_keyed or title.lower() in _WEIGHT_NAMES):
        raise InvalidRequestError(
            f"{name}: this Series may hold ids, or a number for each id in its index; give "
            "`.tolist()` or `.index`. Weighted examples are a data frame with the columns `id` and "
            "`weight`"
        )


def _labels_of(values: Any) -> list[Any]:
    """The index of a pandas object, if that may hold ids: it has texts, or integers and a name."""
    index: Any = getattr(values, "index", None)
    if getattr(index, "nlevels", None) != 1 or index.dtype.kind not in "iuOT":
        return []
    return [] if index.name is None and index.dtype.kind in "iu" else list(index.tolist())


def width_of_sparse(values: Any) -> int | None:
    """The number of columns, if it is a sparse matrix."""
    return int(values.shape[-1]) if hasattr(values, "tocsr") else None


def _row_as_json(row: Any, at: int) -> bytes:
    try:
        return compact_copy(to_json(row, f"attributes: row {at}"))
    except InvalidRequestError:
        for key, value in row.items() if isinstance(row, Mapping) else ():
            to_json({key: value}, f"attributes: row {at}, key {key!r}")
        raise


def is_frame(values: Any) -> bool:
    return len(getattr(values, "shape", ())) == 2 and hasattr(values, "columns")


def _names_of(frame: Any) -> list[Any]:
    return list(frame.column_names if hasattr(type(frame), "column_names") else frame.columns)


def columns_of(frame: Any, name: str) -> dict[str, Any]:
    labels = _names_of(frame)
    if len(set(keys := list(map(str, labels)))) < len(keys):
        raise InvalidRequestError(f"{name}: two columns are named {max(keys, key=keys.count)!r}")
    return {key: frame[label] for key, label in zip(keys, labels, strict=True)}


def _sparse_rows(matrix: Any) -> list[list[Id]]:
    rows = matrix.tocsr(copy=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    columns = rows.indices.tolist()
    return [columns[start:end] for start, end in pairwise(rows.indptr.tolist())]


def _dense_row_error(name: str) -> InvalidRequestError:
    return InvalidRequestError(
        f"{name}: these look like weights or flags, not like ids or tokens; give the ids or "
        "tokens themselves, or a SciPy sparse matrix whose non-zero columns stand for them"
    )
