"""Ids, vectors and attributes from a file."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from nearfar_engine import SparseRows
from nearfar_engine.arrays import Array
from nearfar_server.errors import InvalidError
from nearfar_server.files import exported
from nearfar_server.files.attributes import AttributeReader, AttributeRows
from nearfar_server.files.coordinates import Coordinates
from nearfar_server.files.formats.reading import read_delimited, table_of
from nearfar_server.files.formats.words import is_word_vectors, read_word_vectors
from nearfar_server.files.ids import Id, with_ids
from nearfar_server.files.inference.vectors import id_and_vector
from nearfar_server.files.options import VectorOptions
from nearfar_server.files.source import Source, abridged
from nearfar_server.files.table import Batch, Table, rows_at_once
from nearfar_server.files.text import Text


class Items(NamedTuple):
    batch: Batch
    ids: list[Id]
    vectors: Any
    """A matrix; or `SparseRows`, if the reader was asked to keep them."""
    attributes: AttributeRows | None


class VectorReader:
    """`dim` is that of the index, if there is one yet. It can settle what the file leaves open."""

    def __init__(self, source: Source, options: VectorOptions, dim: int | None = None) -> None:
        table = self.table = table_of(source, _words_or_table)
        self._source, self._options = source, options
        self.attributes: AttributeReader | None = None
        """None for an export, in which nothing is inferred."""
        self.embedder: str | None = None
        """The digest of the embedder that the file's vectors have already been through."""
        self.id_column: str | None = "id"
        vector, kept = ["vector"], ["attributes"]
        if exported.is_export(table, options, of_vectors=True):
            self.embedder = table.head["embedder"][0]
        else:
            self.id_column, vector = id_and_vector(table, options, dim)
            self.attributes = AttributeReader(table, options, [self.id_column, *vector], True)
            kept = self.attributes.names(table.head)
        self._coordinates = Coordinates(table, vector, options)
        self.dim = self._coordinates.dim
        source.facts |= {
            "id_column": self.id_column,
            "vector_columns": abridged(vector),
            "attribute_columns": kept,
            "dim": self.dim,
        }

    def check_dim(self, dim: int) -> None:
        if self.dim != dim:
            raise InvalidError(
                f"the index takes {dim} values per vector, and the file has {self.dim} in "
                f"{self._source.facts['vector_columns']}; check `id_column` and `vector_columns`"
            )

    def __iter__(self) -> Iterator[Items]:
        return self.items(keep_sparse=False)

    def items(self, keep_sparse: bool) -> Iterator[Items]:
        for batch, ids, attributes in self._rows():
            if keep_sparse or not self._coordinates.has_sparse(batch):
                yield Items(batch, ids, self._coordinates.read(batch), attributes)
                continue
            step = rows_at_once(8 * self.dim)  # Dense, they may take far more memory.
            for some in (slice(start, start + step) for start in range(0, len(batch), step)):
                vectors = self._dense(self._coordinates.read(part := batch.rows(some)))
                yield Items(part, ids[some], vectors, attributes and attributes[some])

    def _rows(self) -> Iterator[tuple[Batch, list[Id], AttributeRows | None]]:
        if self.attributes is None:
            for batch in self.table.batches:
                if any(digest != self.embedder for digest in batch["embedder"]):
                    raise InvalidError(
                        "the rows come from several embedders; import them separately"
                    )
                yield batch, exported.ids(batch), exported.attributes(batch)
            return
        has_parts = len(self._source.files) > 1
        for batch, ids in with_ids(self.table, self.id_column, self._options, has_parts):
            yield batch, ids, self.attributes.read(batch)

    def _dense(self, rows: Array | SparseRows) -> Array:
        if not isinstance(rows, SparseRows):
            return rows
        matrix = np.zeros((len(rows.offsets) - 1, self.dim))
        owners = np.repeat(np.arange(len(matrix)), np.diff(rows.offsets))
        np.add.at(matrix, (owners, rows.indices), rows.values)
        return matrix


def _words_or_table(text: Text) -> Table:
    is_open = not (text.options.format or text.options.delimiter)
    if is_open and is_word_vectors(text.first_lines):
        return read_word_vectors(text)
    return read_delimited(text, by_spaces=True)
