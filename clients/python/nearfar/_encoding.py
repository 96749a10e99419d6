"""From Python and NumPy values to what the API takes."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from nearfar._errors import InvalidRequestError

Id = int | str
Ids = Iterable[Id] | NDArray[Any]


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
