"""The ranges of a segment's numbers by cell and by block, which bound its boosts."""

import threading
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Ints
from nearfar_engine.columns.layers import ALL_ROWS, LayeredTable
from nearfar_engine.columns.terms import Terms, numbers_of
from nearfar_engine.kernels.deadline import Deadline
from nearfar_engine.kernels.jit import bare_kernel, helper
from nearfar_engine.kernels.lanes import LANES
from nearfar_engine.scoring.boosts import WHOLE_SEGMENT
from nearfar_engine.sources.ivf.partition import Partition

_MOST_COLUMNS = 16
"""How many columns keep their ranges, unless one request needs more. Each takes a byte per row."""


class _Known(NamedTuple):
    ranges: Doubles
    serials: list[int]
    """The serials of the tables that these ranges were last widened to cover."""


class Ranges:
    """A column's ranges are worked out once, by the first search that needs them.

    After an update they are only widened, in place, so they stay true for searches that still see
    the old values. They start afresh when the first layer of the attributes is rewritten.
    """

    def __init__(self, partition: Partition) -> None:
        self._partition, slots = partition, np.flatnonzero(partition.rows >= 0)
        self._block_of_row = np.empty(len(slots), np.int32)
        self._block_of_row[partition.rows[slots]] = slots // LANES
        self._columns, self._lock = dict[int, _Known](), threading.Lock()

    def of_values(self, values: Doubles) -> Doubles:
        """The ranges of an array with a number for each row. They are not cached."""
        self._widen(ranges := self._empty(), ALL_ROWS, values)
        return ranges

    def of_terms(self, attributes: LayeredTable, terms: Terms, deadline: Deadline) -> list[Doubles]:
        found = []
        for path in terms.paths.tolist():
            deadline.check()
            found.append(self._of_column(attributes, path, max(len(terms.paths), _MOST_COLUMNS)))
        return found

    def _of_column(self, attributes: LayeredTable, path: int, most_kept: int) -> Doubles:
        serials = [table.serial for table in attributes.tables]
        if (known := self._columns.get(path)) and known.serials == serials:
            return known.ranges
        with self._lock:
            known = self._columns.pop(path, None)
            if known is None or known.serials[0] != serials[0]:
                known = _Known(self._empty(), [])
            for table, rows in attributes:
                if table.serial not in known.serials:
                    self._widen(known.ranges, rows, numbers_of(table, path))
            while len(self._columns) >= most_kept:
                del self._columns[next(iter(self._columns))]
            self._columns[path] = _Known(known.ranges, serials)
            return known.ranges

    def _empty(self) -> Doubles:
        count = 1 + len(self._partition.cells) + len(self._partition.block_cells)
        ranges = np.empty((count, 2))
        ranges[:, 0], ranges[:, 1] = np.inf, -np.inf
        return ranges

    def _widen(self, ranges: Doubles, rows: Ints, numbers: Doubles) -> None:
        blocks = self._block_of_row[rows] if len(rows) else self._block_of_row
        _take_in(ranges, self._partition.block_cells, blocks, numbers)


@bare_kernel
def _take_in(ranges: Doubles, block_cells: Ints, blocks: Ints, numbers: Doubles) -> None:
    """Widen the ranges by a number in each of these blocks."""
    first = len(ranges) - len(block_cells)
    for at, block in enumerate(blocks):
        _include(ranges, first + block, numbers[at], numbers[at])
    for block, cell in enumerate(block_cells):
        _include(ranges, 1 + cell, ranges[first + block, 0], ranges[first + block, 1])
    for number in range(1, first):
        _include(ranges, WHOLE_SEGMENT, ranges[number, 0], ranges[number, 1])


@helper
def _include(ranges: Doubles, number: int, least: float, most: float) -> None:
    at = np.uint64(number)
    ranges[at, 0], ranges[at, 1] = min(ranges[at, 0], least), max(ranges[at, 1], most)
