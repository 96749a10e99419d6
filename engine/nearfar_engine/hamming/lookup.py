"""Checking signatures against runs of stored ones, by tables or by scan as each is cheaper."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Ints, Mask
from nearfar_engine.hamming.scan import scan, scan_cost
from nearfar_engine.hamming.sizing import COUNTING, Shape
from nearfar_engine.hamming.tables import BlockTables, best_cut

_TYPICAL_RUN = 1 << 20
_CACHED_BYTES, _CACHED_SHARE = 4 << 20, 0.3
"""Tables this small stay in cache, where a probe costs this share of the usual."""


class Signatures(NamedTuple):
    """A run of stored signatures, with its tables if they are built."""

    stored: Ints
    tables: BlockTables | None = None

    def cost(self, shape: Shape, queries: int) -> tuple[float, float]:
        """The nanoseconds a query by scan, and by the tables."""
        by_scan = scan_cost(shape, len(self.stored), max(queries, 1))
        if self.tables is None:
            return by_scan, np.inf
        cached = self.tables.entries.nbytes + self.stored.nbytes < _CACHED_BYTES
        return by_scan, self.tables.cut.cost * (_CACHED_SHARE if cached else 1)


def tables_pay(shape: Shape, capacity: int) -> bool:
    """Whether they would halve the time of a single query, which is worth their memory."""
    count = min(capacity, _TYPICAL_RUN)
    cut = None if shape.scheme == COUNTING else best_cut(shape, count)
    return cut is not None and 2 * cut.cost < scan_cost(shape, count, 1)


def check(shape: Shape, runs: Sequence[Signatures], queries: Ints) -> Mask:
    """For each query signature, whether a stored one is near."""
    near = np.zeros(len(queries), np.bool_)
    for run in runs:
        by_scan, by_tables = run.cost(shape, len(queries))
        if run.tables is None or by_scan <= by_tables:
            scan(shape, run.stored, queries, near)
        elif (
            crowded := run.tables.probe(shape.threshold, run.stored, queries, near, by_scan)
        ) is not None:
            flags = near[crowded]
            scan(shape, run.stored, queries[crowded], flags)
            near[crowded] = flags
    return near
