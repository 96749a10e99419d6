"""Array types, and the passage between built structures and plain named arrays."""

import math
from collections.abc import Mapping
from typing import Any, TypeVar, get_args, get_type_hints

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]
Bytes = NDArray[np.uint8]
Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Ints = NDArray[np.int32]
Longs = NDArray[np.int64]
Mask = NDArray[np.bool_]
Record = Any
"""One element of a structured array, whose fields a kernel reads as attributes."""
Structure = TypeVar("Structure", bound=tuple[Any, ...])

CACHE_LINE = 64


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike, make: Any = np.empty) -> Array:
    """An array that starts on a cache line: a SIMD load across two lines costs double."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer: Array = make(size + CACHE_LINE, np.uint8)
    start = -buffer.ctypes.data % CACHE_LINE
    return buffer[start : start + size].view(dtype).reshape(shape)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    return aligned_empty(shape, dtype, np.zeros)


def aligned(array: Array) -> Array:
    """The array itself, if kernels can take it as it is; else a copy."""
    if array.flags.carray and array.ctypes.data % CACHE_LINE == 0:
        return array
    copy = aligned_zeros(array.shape, array.dtype)
    copy[...] = array
    return copy


def round_up(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple


def flatten(structure: tuple[Any, ...], prefix: str = "") -> dict[str, Array]:
    """The arrays of a named tuple, under dotted names. Numbers become 0-d arrays."""
    arrays: dict[str, Array] = {}
    for field, value in zip(get_type_hints(type(structure)), structure, strict=True):
        if isinstance(value, tuple):
            arrays |= flatten(value, f"{prefix}{field}.")
        elif value is not None:
            arrays[prefix + field] = np.asarray(value)
    return arrays


def restore(kind: type[Structure], arrays: Mapping[str, Array], prefix: str = "") -> Structure:
    """The inverse of `flatten`."""
    values: dict[str, Any] = {}
    for field, hint in get_type_hints(kind).items():
        name = prefix + field
        if name in arrays:
            values[field] = aligned(arrays[name]) if arrays[name].ndim else arrays[name].item()
        elif any(key.startswith(f"{name}.") for key in arrays):
            values[field] = restore(next(iter(get_args(hint)), hint), arrays, f"{name}.")
        else:
            values[field] = None
    return kind(**values)


def size_of(structure: tuple[Any, ...]) -> int:
    """The bytes held by the arrays of a structure."""
    return sum(
        size_of(value) if isinstance(value, tuple) else getattr(value, "nbytes", 0)
        for value in structure
    )
