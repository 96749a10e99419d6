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


def to_json(body: object, name: str = "the request") -> bytes:
    try:
        return orjson.dumps(body, default=_plain)
    except orjson.JSONEncodeError as error:
        raise InvalidRequestError(f"{name} cannot be written as JSON: {error}") from None


def _plain(value: Any) -> Any:
    """What to write for a value that orjson does not know. A missing value of any kind is null."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "MO":
        return list(value) if value.ndim else value[()]
    if isinstance(value, np.datetime64) and np.isnat(value):
        return None  # orjson would write it as a day in 1677.
    if isinstance(value, np.ndarray | np.generic):
        # orjson gives a float32 its shortest digits, which `tolist` would lose.
        numpy = orjson.OPT_SERIALIZE_NUMPY
        return orjson.Fragment(orjson.dumps(value, default=_converted, option=numpy))
    return _converted(value)


def _converted(value: Any) -> Any:
    if type(value).__name__ in ("NAType", "NaTType"):  # Of pandas, which need not be installed.
        return None
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, Decimal):
        is_integer = value.is_finite() and value == int(value) and abs(value) < 2**63
        return int(value) if is_integer else float(value)
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, set | frozenset | range):
        return list(value)
    if convert := converter_of(value):
        return convert()
    raise TypeError


def converter_of(value: object) -> Callable[[], Any] | None:
    """The method that turns a value of NumPy, pandas, PyTorch, Arrow or Polars into Python's."""
    names = (
        name for name in ("tolist", "to_list", "to_pylist", "as_py") if hasattr(type(value), name)
    )
    return next((getattr(value, name) for name in names), None)


def given(**fields: Any) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def check_finite(value: object, name: str) -> None:
    """JSON would turn such a number into null, which means something else."""
    if isinstance(value, float | np.floating | Decimal) and not math.isfinite(value):
        raise InvalidRequestError(f"{name}: expected a finite number, got {value}")
    if isinstance(value, Mapping):
        for key, member in value.items():
            check_finite(member, f"{name}.{key}" if name else key)
