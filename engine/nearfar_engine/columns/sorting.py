"""Sorting entries that NumPy cannot compare, such as pieces of one text."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nearfar_engine.arrays import Ints
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.jit import helper


def unsorted(count: int) -> Ints:
    """The matrix that a sort takes."""
    return np.tile(np.arange(count, dtype=np.int32), (2, 1))


def merge_sort(precedes: Callable[[Any, int, int], bool]) -> Callable[[Any, Ints], int]:
    """Make a helper that sorts by `precedes(entries, a, b)`.

    The helper takes the entries and a matrix of two rows, the first of which lists their numbers.
    It returns the number of the row that then lists them in order.
    """

    @helper
    def sort(entries: Any, orders: Ints) -> int:
        count, source, width = orders.shape[1], 0, 1
        while width < count:
            runs, merged = orders[source], orders[1 - source]
            for start in range(0, count, 2 * width):
                middle, end = min(start + width, count), min(start + 2 * width, count)
                left, right = start, middle
                for at in range(start, end):
                    takes_right = left == middle or (
                        right < end and precedes(entries, wide(runs[right]), wide(runs[left]))
                    )
                    merged[at] = runs[right if takes_right else left]
                    left, right = left + (not takes_right), right + takes_right
            source, width = 1 - source, 2 * width
        return source

    return sort
