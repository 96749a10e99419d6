"""From Python and NumPy values to what the API takes."""

import math
from collections.abc import Callable, Iterable, Mapping
from datetime import date
from decimal import Decimal
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from nearfar._errors import InvalidRequestError

Id = int | str
Ids = Iterable[Id] | NDArray[Any]

_CONVERTERS = ("tolist", "to_list", "to_pylist", "as_py")
_NARROW_FLOATS: dict[str, type[np.floating[Any]]] = {
    **dict.fromkeys(("float32", "float"), np.float32),
    **dict.fromkeys(("float16", "halffloat"), np.float16),
}


def to_json(body: object, name: str = "the request") -> bytes:
    try:
        return orjson.dumps(body, default=_plain)
    except orjson.JSONEncodeError as error:
        raise InvalidRequestError(f"{name} cannot be written as JSON: {error}") from None


def compact_copy(text: bytes) -> bytes:
    """orjson's result holds 4 KB however short it is. A copy holds only its own length."""
    return bytes(memoryview(text))


def _plain(value: Any) -> Any:
    """What to write for a value that orjson does not know. A missing value of any kind is null."""
    if isinstance(value, np.integer):
        return value.item()
    if isinstance(value, np.float16):
        return float(str(value))
    if isinstance(value, np.ndarray) and value.dtype.kind in "MO":
        return list(value) if value.ndim else value[()]
    if _is_missing(value):
        return None  # orjson would write NumPy's NaT as a day in 1677.
    if isinstance(value, np.ndarray | np.generic):
        # orjson gives a float32 its shortest digits, which `tolist` would lose.
        numpy = orjson.OPT_SERIALIZE_NUMPY
        text = orjson.dumps(value, default=lambda other: other.tolist(), option=numpy)
        return orjson.Fragment(compact_copy(text))
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, Decimal):
        is_integer = value.is_finite() and value == int(value) and abs(value) < 2**63
        return int(value) if is_integer else float(value)
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, set | frozenset | range):
        return list(value)
    if (converted := to_python(value)) is value:
        raise TypeError
    return converted


def to_python(value: Any) -> Any:
    """Python's own form of a value of NumPy, pandas, PyTorch, Arrow or Polars; else the value.

    A float32 keeps its type at any depth, since as a Python float its 0.1 would be 0.10000000149.
    """
    method = next((name for name in _CONVERTERS if hasattr(type(value), name)), None)
    if method is None:
        return value
    converted, dtype = getattr(value, method)(), getattr(value, "dtype", None)
    dtype = getattr(value, "type", None) if dtype is None else dtype  # Arrow's name for it.
    return (
        converted
        if isinstance(dtype, np.dtype) and dtype.kind != "f"
        else _narrowed(dtype)(converted)
    )


def _narrowed(dtype: Any) -> Callable[[Any], Any]:
    """The function that gives the floats in a converted value the precision that they had.

    The libraries need not be installed, so their types are known by their names and attributes.
    """
    if hasattr(categories := getattr(dtype, "categories", None), "dtype"):
        return _narrowed(getattr(categories, "dtype", None))
    for name in ("pyarrow_dtype", "subtype", "inner", "value_type"):
        if (inner := getattr(dtype, name, None)) is not None:
            return _narrowed(inner)
    fields = {
        field.name: narrow
        for field in getattr(dtype, "fields", None) or ()
        if (narrow := _narrowed(getattr(field, "dtype", None) or field.type)) is not _unchanged
    }
    kind = _NARROW_FLOATS.get(str(dtype).lower().removeprefix("torch."))

    def narrow_all(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(narrow_all, value))
        if isinstance(value, dict):
            return {key: fields.get(key, _unchanged)(one) for key, one in value.items()}
        return kind(value) if kind and isinstance(value, float) else value

    return narrow_all if kind or fields else _unchanged


def _unchanged(value: Any) -> Any:
    return value


def is_gap(value: object) -> bool:
    """NaN, NaT or NA: what a data frame has where it has no value."""
    return _is_missing(value) or (
        isinstance(value, float | np.floating | Decimal) and math.isnan(value)
    )


def _is_missing(value: object) -> bool:
    """NaT or NA. pandas need not be installed, so its types are known by name."""
    if isinstance(value, np.datetime64):
        return bool(np.isnat(value))
    return type(value).__name__ in ("NAType", "NaTType")


def given(**fields: Any) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def check_finite(value: object, name: str) -> None:
    """JSON would turn such a number into null, which means something else."""
    if isinstance(value, float | np.floating | Decimal) and not math.isfinite(value):
        raise InvalidRequestError(f"{name}: expected a finite number, got {value}")
    if _is_missing(value):
        raise InvalidRequestError(f"{name}: expected a value, got {value}; None matches null")
    if isinstance(value, Mapping):
        for key, member in value.items():
            path = f"{name}.{key}" if name else key
            check_finite(member, path)
            if key in ("$and", "$or") and isinstance(member, list | tuple):
                for position, where in enumerate(member):
                    check_finite(where, f"{path}[{position}]")
