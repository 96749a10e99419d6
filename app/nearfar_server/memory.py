"""Getting glibc to hand freed memory back to the system. Other allocators need no asking."""

import ctypes
import os
from contextlib import suppress

_M_ARENA_MAX = -8


def share_one_heap() -> None:
    """Call it before threads start: a thread's own heap keeps up to 64 MB that cannot be released.

    Threads seldom wait for the shared one, since most allocate under the interpreter's lock.
    """
    if "MALLOC_ARENA_MAX" not in os.environ:
        with suppress(AttributeError):
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def release_memory() -> None:
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
