"""Rows whose attributes lie in several tables, and how a kernel finds those of one row.

The first *layer* is a table of all rows. Each later one has new attributes for some of them, and
hides their older ones.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Ints, Longs
from nearfar_engine.columns.hashing import SEED
from nearfar_engine.columns.table import COLUMN, Table
from nearfar_engine.columns.values import VALUE
from nearfar_engine.kernels.bits import rank_of, wide
from nearfar_engine.kernels.jit import helper
from nearfar_engine.kernels.pointers import addresses_of, array_at

ALL_ROWS: Ints = np.zeros(0, np.int32)
_ARRAYS_PER_LAYER = 8


class PackedLayers(NamedTuple):
    """A `LayeredTable` as kernels take it."""

    headers: Longs
    """[layer, (its version, and the three numbers of its table)]"""
    addresses: Longs
    """The `addresses_of` each layer's arrays: those of its table, and then its rows."""
    row_versions: Ints
    seed: int


NO_LAYERS = PackedLayers(np.zeros((0, 4), np.int64), addresses_of([]), ALL_ROWS, SEED)


class LayeredTable:
    def __init__(
        self,
        tables: Sequence[Table],
        rows: Sequence[Ints],
        versions: Sequence[int],
        row_versions: Ints,
    ) -> None:
        """Each layer has a table, its sorted rows or `ALL_ROWS`, and a rising version. A row is in
        the first layer whose version is at least its own. With one layer, rows need none."""
        self.tables, self._rows = tables, rows
        self._versions, self._row_versions = versions, row_versions
        self.length = tables[0].length

    def __iter__(self) -> Iterator[tuple[Table, Ints]]:
        """Each layer's table and rows, the oldest first."""
        return zip(self.tables, self._rows, strict=True)

    @cached_property
    def packed(self) -> PackedLayers:
        """Valid for as long as this object lives."""
        headers = [(n, *table[:3]) for n, table in zip(self._versions, self.tables, strict=True)]
        addresses = addresses_of(array for table, rows in self for array in (*table[3:], rows))
        return PackedLayers(np.array(headers, np.int64), addresses, self._row_versions, SEED)


@helper
def table_at(layers: PackedLayers, layer: int) -> Table:
    header, addresses, first = layers.headers[layer], layers.addresses, _ARRAYS_PER_LAYER * layer
    return Table(
        header[1],
        header[2],
        header[3],
        array_at(addresses, first, np.uint8),
        array_at(addresses, first + 1, COLUMN),
        array_at(addresses, first + 2, VALUE),
        array_at(addresses, first + 3, np.int32),
        array_at(addresses, first + 4, np.uint8),
        array_at(addresses, first + 5, np.int32),
        array_at(addresses, first + 6, np.int32),
    )


@helper
def locate(layers: PackedLayers, row: int) -> tuple[int, int]:
    """The layer that has a row's attributes, and the row's number in that layer's table."""
    layer = wide(0)
    while layer + 1 < len(layers.headers) and layers.headers[layer, 0] < layers.row_versions[row]:
        layer += 1
    rows = array_at(layers.addresses, _ARRAYS_PER_LAYER * (layer + 1) - 1, np.int32)
    return layer, rank_of(rows, wide(0), len(rows), row) if layer else row
