"""Keeping what no work holds out of the resident memory, while the budget is tight.

That is memory which the heap has freed, and the pages of temporary files that are mapped.
"""

import mmap
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from weakref import WeakSet

from nearfar_server.memory.accountant import Accountant
from nearfar_server.memory.heap import release_memory

_TICK, _TIGHT_TICK = 0.1, 0.003
_PAUSE_FACTOR = 20
"""After it has trimmed the heap, it waits this many times as long as that took."""
_temporary_maps, _lock, _has_new_map = WeakSet[mmap.mmap](), threading.Lock(), threading.Event()


def note_temporary_map(pages: mmap.mmap) -> None:
    """Allow the pages of a map to be dropped at any time. They are then read from its file."""
    with _lock:
        _temporary_maps.add(pages)
    _has_new_map.set()


@contextmanager
def sweeping(accountant: Accountant) -> Iterator[None]:
    """Sweep in a thread, for the length of the block."""
    has_ended = threading.Event()
    thread = threading.Thread(target=_sweep, args=(accountant, has_ended), name="nearfar-sweep")
    thread.start()
    try:
        yield
    finally:
        has_ended.set()
        thread.join()


def _sweep(accountant: Accountant, has_ended: threading.Event) -> None:
    next_trim = 0.0
    while not has_ended.is_set():
        accountant.tidy()
        has_dropped = _drop_pages(accountant.budget - accountant.stored - accountant.reserved)
        if (is_tight := accountant.needs_sweeping) and (start := time.monotonic()) > next_trim:
            release_memory()
            next_trim = start + _PAUSE_FACTOR * (time.monotonic() - start)
        if _has_new_map.wait(_TIGHT_TICK if is_tight or has_dropped else _TICK):
            _has_new_map.clear()


def _drop_pages(room: int) -> bool:
    """Drop the pages of all temporary maps, unless they would fit in `room` bytes."""
    with _lock:
        maps = list(_temporary_maps)
    if sum(map(len, maps)) <= max(room, 0):
        return False
    for pages in maps:
        pages.madvise(mmap.MADV_DONTNEED)
    return True
