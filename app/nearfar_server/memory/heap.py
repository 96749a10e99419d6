"""When glibc hands freed memory back to the system. Other allocators need no asking."""

import ctypes
import os
from contextlib import suppress

_MOST_KEPT, _LEAST_KEPT, _KEPT_SHARE = 32 << 20, 128 << 10, 1 / 1600
"""Freed blocks up to this share of the budget stay in the heap. One large body's buffers then serve
the next, and faulting them in anew would take longer than parsing."""


def tune_heap(budget: int) -> None:
    """Call it before threads start."""
    kept = min(max(int(_KEPT_SHARE * budget), _LEAST_KEPT), _MOST_KEPT)
    # By the variable that overrides it, each option's number in `malloc.h`, and its value.
    options = {
        # A thread's own heap keeps up to 64 MB that cannot be released. Threads seldom wait for a
        # shared one, since most allocate under the interpreter's lock.
        "MALLOC_ARENA_MAX": (-8, 1),
        "MALLOC_MMAP_THRESHOLD_": (-3, kept),
        "MALLOC_TRIM_THRESHOLD_": (-1, 2 * kept),
    }
    # Arrow's own allocator would keep what it frees out of the reach of `release_memory`.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    for variable, (option, value) in options.items():
        if variable not in os.environ:
            with suppress(AttributeError):
                ctypes.CDLL(None).mallopt(option, value)


def release_memory() -> None:
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
