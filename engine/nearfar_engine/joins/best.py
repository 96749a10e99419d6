"""The k best pairs so far of each left item."""

import threading

import numpy as np

from nearfar_engine.arrays import Doubles, Ints
from nearfar_engine.kernels.heaps import precedes
from nearfar_engine.kernels.jit import bare_kernel
from nearfar_engine.task import Task

_BYTES_PER_PAIR = 16


class Best:
    """Takes pairs from any thread. At equal keys, the earlier right item comes first.

    Each list is kept sorted, which costs nothing for pairs that arrive in order.
    """

    def __init__(self, count: int, k: int, task: Task) -> None:
        if not task.spill:
            task.reserve(count * k * _BYTES_PER_PAIR, f"{count * k:,} pairs", "lower `k`")
        self._task, self._lock = task, threading.Lock()
        self._rights = task.allocate(count * k, np.int32).reshape(count, k)
        self._keys = task.allocate(count * k, np.float64).reshape(count, k)
        self._counts, self._worst = np.zeros(count, np.int32), np.full(count, np.inf)

    def offer(self, left: Ints, right: Ints, keys: Doubles) -> None:
        with self._lock:
            _insert(left, right, keys, self._rights, self._keys, self._counts, self._worst)

    def take(self) -> tuple[Ints, Ints, Doubles]:
        """The columns of all pairs, by left and then from the best. No `offer` may follow."""
        total = int(self._counts.sum())
        left = self._task.allocate(total, np.int32)
        right, keys = self._rights.reshape(-1), self._keys.reshape(-1)
        _close_gaps(self._counts, self._keys.shape[1], left, right, keys)
        return left, right[:total], keys[:total]


@bare_kernel
def _insert(
    left: Ints,
    right: Ints,
    keys: Doubles,
    best_rights: Ints,
    best_keys: Doubles,
    counts: Ints,
    worst: Doubles,
) -> None:
    """`worst` has the last key of each full list. It rejects most pairs, and stays in cache."""
    k = best_keys.shape[1]
    for pair in range(len(keys)):
        own, item, key = np.uint32(left[pair]), right[pair], keys[pair]
        if key > worst[own]:
            continue
        own_rights, own_keys, at = best_rights[own], best_keys[own], np.int64(counts[own])
        if at == k:
            at -= 1
            if not precedes(key, item, own_keys[at], own_rights[at]):
                continue
        counts[own] = at + 1
        while at and precedes(key, item, own_keys[at - 1], own_rights[at - 1]):
            own_rights[at], own_keys[at] = own_rights[at - 1], own_keys[at - 1]
            at -= 1
        own_rights[at], own_keys[at] = item, key
        if counts[own] == k:
            worst[own] = own_keys[k - 1]


@bare_kernel
def _close_gaps(counts: Ints, k: int, left: Ints, right: Ints, keys: Doubles) -> None:
    filled = 0
    for own, count in enumerate(counts):
        for at in range(own * k, own * k + count):
            left[filled], right[filled], keys[filled] = own, right[at], keys[at]
            filled += 1
