"""A few small arrays as one string of bytes, which takes far less time to make than an archive.

It is a line of JSON with each array's name, NumPy type and shape, and then their bytes in C order.
"""

import math
from collections.abc import Mapping

import numpy as np
import orjson

from nearfar_engine.arrays import Array


def pack(arrays: Mapping[str, Array]) -> bytes:
    """The arrays hold plain numbers, and not records."""
    listing = orjson.dumps([(name, one.dtype.str, one.shape) for name, one in arrays.items()])
    return b"".join([listing, b"\n", *(array.tobytes() for array in arrays.values())])


def is_packed(data: bytes) -> bool:
    return data.startswith(b"[")


def unpack(data: bytes) -> dict[str, Array]:
    arrays, start = {}, data.index(b"\n") + 1
    for name, dtype, shape in orjson.loads(data[:start]):
        arrays[name] = np.frombuffer(data, dtype, math.prod(shape), start).reshape(shape).copy()
        start += arrays[name].nbytes
    return arrays
