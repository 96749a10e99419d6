"""Scratch arrays that kernels allocate."""

import numpy as np

from nearfar_engine.arrays import Ints
from nearfar_engine.kernels.jit import kernel
from nearfar_engine.kernels.lanes import LANES


@kernel
def aligned_words(count: int) -> Ints:
    """32-bit words that start on a cache line: a SIMD load across two lines costs double."""
    room = np.empty(count + LANES, np.int32)
    start = -np.int64(room.ctypes.data) // 4 % LANES
    return room[start : start + count]
