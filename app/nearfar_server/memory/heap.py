"""When glibc hands freed memory back to the system. Other allocators need no asking."""

import ctypes
import os
from contextlib import suppress

_HEAP_OPTIONS = {
    # A thread's own heap keeps up to 64 MB that cannot be released. Threads seldom wait for a
    # shared one, since most allocate under the interpreter's lock.
    "MALLOC_ARENA_MAX": (-8, 1),
    # One large body's buffers serve the next. Faulting them in anew takes longer than parsing.
    "MALLOC_MMAP_THRESHOLD_": (-3, 32 << 20),
    "MALLOC_TRIM_THRESHOLD_": (-1, 64 << 20),
}
"""By the variable that overrides it, each option's number in `malloc.h`, and its value."""


def tune_heap() -> None:
    """Call it before threads start."""
    # Arrow's own allocator would keep what it frees out of the reach of `release_memory`.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    for variable, (option, value) in _HEAP_OPTIONS.items():
        if variable not in os.environ:
            with suppress(AttributeError):
                ctypes.CDLL(None).mallopt(option, value)


def release_memory() -> None:
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
