"""Stopping a search, from another thread or after some time, even in the middle of a kernel."""

import math
import time
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from nearfar_engine.arrays import Doubles
from nearfar_engine.errors import CancelledError
from nearfar_engine.kernels.jit import helper
from nearfar_engine.kernels.lanes import INT32, call, primitive


class Deadline:
    """A kernel that sees it pass returns early, with half an answer. So call `check` afterwards."""

    def __init__(self, seconds: float = math.inf) -> None:
        self.moment: Doubles = np.array([time.clock_gettime(time.CLOCK_MONOTONIC) + seconds])
        """What a kernel takes, for `has_passed`."""

    def cancel(self) -> None:
        self.moment[0] = -math.inf

    def check(self) -> None:
        if time.clock_gettime(time.CLOCK_MONOTONIC) >= self.moment.item():
            raise CancelledError("the search was cancelled")


NEVER = Deadline()


@primitive
def _now(_typing: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        timespec = cgutils.alloca_once(builder, ir.ArrayType(ir.IntType(64), 2))
        call(builder, "clock_gettime", INT32, INT32(time.CLOCK_MONOTONIC), timespec)
        parts = cgutils.unpack_tuple(builder, builder.load(timespec), 2)
        seconds, nanoseconds = (builder.sitofp(part, ir.DoubleType()) for part in parts)
        return builder.fadd(seconds, builder.fdiv(nanoseconds, ir.DoubleType()(1e9)))

    return types.float64(), generate


@helper
def has_passed(moment: Doubles) -> bool:
    """It reads the clock, and so takes about as long as a true distance. The margin of a
    microsecond makes sure that `check` agrees, however the two round the time."""
    return bool(_now() >= moment[0] + 1e-6)
