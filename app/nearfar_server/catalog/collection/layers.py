"""A part's attributes, versioned apart from its other columns.

The first *layer* holds every row's attributes. An update adds a layer with the new attributes of
its rows, which hides their older ones. Each layer has the JSON texts and their typed columns.
"""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Ints, Longs, Mask
from nearfar_engine.columns import ALL_ROWS, LayeredTable, Table, most_entries
from nearfar_server.catalog.collection.columns import Ragged, take_from

_NO_VERSIONS: Ints = np.zeros(0, np.int32)

_BYTES_PER_VALUE = 80
"""Measured: 25 for a value that repeats, and 115 for one that does not."""
_GROWTH, _TINY = 8, 128
"""A new layer absorbs the one below it if that is tiny, or at most 8 times as long. So there are
few layers, and the hidden texts stay a small share of all."""


class Layer(NamedTuple):
    version: int
    """The number of the part's last update that it holds, or 0."""
    rows: Ints
    """Sorted, or `ALL_ROWS` in the first layer."""
    texts: Ragged


class AttributeLayers:
    """Immutable. An update gives a new one, which shares most of its memory."""

    def __init__(self, layers: Sequence[Layer], tables: Sequence[Table], versions: Ints) -> None:
        self.layers, self.tables, self.version = layers, tables, layers[-1].version
        self.versions = versions
        """For each row, the last update that set it. Empty while there has been none."""
        self.nbytes = versions.nbytes + sum(table.nbytes for table in tables)
        self.nbytes += sum(layer.rows.nbytes + layer.texts.nbytes for layer in layers)
        self._layer_versions = [layer.version for layer in layers]
        rows = [layer.rows for layer in layers]
        self.layered = LayeredTable(tables, rows, self._layer_versions, versions)
        """The columns, as conditions, boosts and caps read them."""

    @classmethod
    def of(cls, texts: Ragged) -> "AttributeLayers":
        return cls([Layer(0, ALL_ROWS, texts)], [table_of(texts)], _NO_VERSIONS)

    def with_stored_layers(
        self, stored: Sequence[Layer], tables: Sequence[Table]
    ) -> "AttributeLayers":
        """Attributes that have had no update, with stored layers put on top."""
        versions = np.zeros(len(self.layers[0].texts), np.int32)
        for layer in stored:
            versions[layer.rows if len(layer.rows) else slice(None)] = layer.version
        kept = 1 if len(stored[0].rows) else 0
        layers = [*self.layers[:kept], *stored]
        return AttributeLayers(layers, [*self.tables[:kept], *tables], versions)

    def updated(self, rows: Array, texts: Ragged) -> "AttributeLayers":
        """With new attributes for some distinct rows."""
        if len(rows) == 0:
            return self
        length, version, order = len(self.layers[0].texts), self.version + 1, rows.argsort()
        versions = self.versions.copy() if self.version else np.zeros(length, np.int32)
        versions[rows] = version
        newest = Layer(version, rows[order].astype(np.int32), texts.take(order))
        kept, covered = len(self.layers), newest.rows
        while kept and len(self.layers[kept - 1].texts) <= max(_GROWTH * len(covered), _TINY):
            kept -= 1
            covered = _union(covered, self.layers[kept].rows) if kept else ALL_ROWS
        wanted = covered if kept else np.arange(length)
        sources = _newest([*self.layers, newest], versions, wanted)
        layer = Layer(version, covered, take_from(sources, len(wanted)))
        layers, tables = [*self.layers[:kept], layer], [*self.tables[:kept], table_of(layer.texts)]
        return AttributeLayers(layers, tables, versions)

    def take(self, rows: Array) -> Ragged:
        if len(self.layers) == 1:
            return self.layers[0].texts.take(rows)
        return take_from(_newest(self.layers, self.versions, rows), len(rows))

    def texts(self) -> Ragged:
        first = self.layers[0].texts
        return first if len(self.layers) == 1 else self.take(np.arange(len(first)))

    def split(self, mask: Mask) -> Iterator[tuple[Table, Mask]]:
        """Each layer's table, with flags for those rows of `mask` that no later layer hides."""
        left = mask.copy()
        for layer, table in zip(self.layers[:0:-1], self.tables[:0:-1], strict=True):
            yield table, left[layer.rows]
            left[layer.rows] = False
        yield self.tables[0], left

    def sizes(self, rows: Array) -> Longs:
        """The bytes of each of these rows."""
        if len(self.layers) == 1:
            return self.layers[0].texts.sizes(rows)
        sizes = np.empty(len(rows), np.int64)
        for texts, own, positions in _newest(self.layers, self.versions, rows):
            sizes[positions] = texts.sizes(own)
        return sizes

    def at(self, rows: Iterable[int]) -> list[memoryview]:
        """Views of the texts of a few rows."""
        is_plain = len(self.layers) == 1
        return self.layers[0].texts.at(rows) if is_plain else list(map(self._newest_text, rows))

    def _newest_text(self, row: int) -> memoryview:
        number = bisect_left(self._layer_versions, self.versions.data[row])
        layer = self.layers[number]
        return layer.texts.view(bisect_left(layer.rows.data, row) if number else row)


def bytes_to_index(texts: Ragged) -> int:
    """About what `table_of` takes at its peak."""
    return _BYTES_PER_VALUE * most_entries(texts.values)


def table_of(texts: Ragged) -> Table:
    return Table.of(texts.values, texts.offsets)


def _union(rows: Ints, others: Ints) -> Ints:
    both = np.sort(np.concatenate([rows, others]), kind="stable")
    distinct: Ints = both[np.append(True, both[1:] != both[:-1])]
    return distinct


def _newest(
    layers: Sequence[Layer], versions: Ints, rows: Array
) -> list[tuple[Ragged, Array, Array]]:
    """For each layer: its texts, those of them that are the newest of some `rows`, and where in
    `rows` these are. A row's newest text is in the first layer whose version is at least its own.
    """
    numbers, sources = np.searchsorted([layer.version for layer in layers], versions[rows]), []
    for number, layer in enumerate(layers):
        positions = np.flatnonzero(numbers == number)
        own = layer.rows.searchsorted(rows[positions]) if number else rows[positions]
        sources.append((layer.texts, own, positions))
    return sources
