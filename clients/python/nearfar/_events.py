"""Events and durations, as the API takes them."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from nearfar._columns import ids_of, listed
from nearfar._errors import InvalidRequestError

Time = datetime | str | float
"""A datetime or ISO 8601, both in UTC unless they have an offset, or seconds since 1970."""
Duration = timedelta | str
"""A text is like `90s`, `30m`, `12h` or `7d`."""


def duration_of(value: Any) -> Any:
    """A timedelta in the largest unit that it is a whole number of."""
    if isinstance(value, np.timedelta64):
        value = value.astype("timedelta64[us]").item()
    if not isinstance(value, timedelta):
        return value
    seconds = value.total_seconds()
    for unit, length in (("d", 86_400), ("h", 3600), ("m", 60), ("s", 1)):
        if seconds % length == 0:
            return f"{seconds // length:.0f}{unit}"
    return f"{seconds:f}s"


def event_lists(**given: Any) -> dict[str, list[Any]]:
    """The parallel lists of some events. A single value stands for that of every event."""
    singles = {name for name, values in given.items() if _is_single(values)}
    lists = {
        name: (_times_of if name == "times" else ids_of)([one] if name in singles else one, name)
        for name, one in given.items()
    }
    count = next((len(values) for name, values in lists.items() if name not in singles), 1)
    for name, values in lists.items():
        if name in singles:
            values *= count
        elif len(values) != count:
            raise InvalidRequestError(f"{name}: expected {count} rows, got {len(values)}")
    return lists


def _is_single(value: Any) -> bool:
    is_listed = isinstance(value, Iterable) and getattr(value, "shape", None) != ()
    return isinstance(value, str) or not is_listed


def _times_of(values: Any, name: str) -> list[Any]:
    if isinstance(values, np.ndarray) and values.dtype.kind == "M":
        values = values.astype("datetime64[us]")  # Nanoseconds would be listed as plain integers.
    return listed(values, name)
