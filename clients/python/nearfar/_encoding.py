"""From Python and NumPy values to what the API takes."""

import base64
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import orjson
from numpy.typing import ArrayLike, NDArray

from nearfar._errors import InvalidRequestError

Id = int | str
Ids = Iterable[Id] | NDArray[Any]

_SENT_AS_THEY_ARE = ("float32", "float16", "int8", "uint8")


def to_json(body: object) -> bytes:
    try:
        return orjson.dumps(body, default=_plain, option=orjson.OPT_SERIALIZE_NUMPY)
    except orjson.JSONEncodeError as error:
        raise InvalidRequestError(f"the request cannot be written as JSON: {error}") from None


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, set | frozenset | range):
        return list(value)
    raise TypeError


def listed(values: Iterable[Any], name: str) -> list[Any]:
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise InvalidRequestError(f"{name}: expected a list, got {type(values).__name__}")
    return values.tolist() if hasattr(values, "tolist") else list(values)


def given(**fields: Any) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def check_finite(value: object, name: str) -> None:
    """JSON would turn such a number into null, which means something else."""
    if isinstance(value, float | np.floating) and not math.isfinite(value):
        raise InvalidRequestError(f"{name}: expected a finite number, got {value}")
    if isinstance(value, Mapping):
        for key, member in value.items():
            check_finite(member, f"{name}.{key}" if name else key)


def as_numbers(values: ArrayLike, name: str, axes: int) -> NDArray[Any]:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InvalidRequestError(f"{name}: expected rows of equal length") from None
    if array.dtype.kind not in "fiub" or (array.ndim != axes and array.shape != (0,)):
        wanted = "a matrix" if axes == 2 else "one vector"
        raise InvalidRequestError(
            f"{name}: expected {wanted} of numbers, got shape {array.shape} of {array.dtype}"
        )
    return array


def narrowed(array: NDArray[Any]) -> NDArray[Any]:
    """The server keeps float32, so more precision is not worth sending."""
    with np.errstate(over="ignore"):
        dtype = array.dtype if array.dtype.name in _SENT_AS_THEY_ARE else np.dtype(np.float32)
        return np.ascontiguousarray(array, dtype.newbyteorder("<"))


def check_values(matrix: NDArray[Any], name: str, first_row: int = 0) -> None:
    if not (finite := np.isfinite(narrowed(matrix))).all():
        row, column = divmod(int(finite.argmin()), matrix.shape[-1])
        raise InvalidRequestError(
            f"{name}: row {first_row + row}, column {column} is not finite as float32"
        )


def packed(matrix: NDArray[Any]) -> object:
    if len(matrix) == 0:
        return []
    values = narrowed(matrix)
    # Base64 needs no escaping, so orjson need not scan it.
    data = orjson.Fragment(b'"%b"' % base64.b64encode(values.data))
    return {"dtype": values.dtype.name, "shape": values.shape, "data": data}
