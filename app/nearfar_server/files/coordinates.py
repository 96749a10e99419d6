"""The numbers in the columns that hold a table's vectors."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np

from nearfar_engine import SparseRows
from nearfar_engine.arrays import Array
from nearfar_server.errors import InvalidError
from nearfar_server.files import cells
from nearfar_server.files.cells import Sparse
from nearfar_server.files.columns import Type
from nearfar_server.files.options import VectorOptions
from nearfar_server.files.table import Batch, Table


class Coordinates:
    """`columns` is one column of lists, or a column for each coordinate."""

    def __init__(self, table: Table, columns: list[str], options: VectorOptions) -> None:
        self._columns, self._decimal_comma = columns, table.decimal_comma
        first = table[columns[0]]
        self._is_lists = len(columns) == 1 and first.type in (Type.VECTOR, Type.LIST)
        self._finds_decimal_mark = self._is_lists and options.decimal is None
        self.dim = len(columns)
        if self._is_lists:
            table.head.rows(slice(1)).read(columns[0], cells.check_complete)
            self.dim = len(first.lists[0])
        if not self.dim:
            raise table.head.error(0, columns[0], "the vector has no values")

    def has_sparse(self, batch: Batch) -> bool:
        stored = batch.columns.get(self._columns[0])
        if not self._is_lists or isinstance(stored, np.ndarray):
            return False
        return any(map(cells.may_be_sparse, batch[self._columns[0]]))

    def read(self, batch: Batch) -> Array | SparseRows:
        if (matrix := self._cast_by_arrow(batch)) is not None:
            return matrix
        rows: Sequence[Any]
        if not self._is_lists:
            rows = list(zip(*(batch[name] for name in self._columns), strict=True))
        elif not isinstance(rows := batch[self._columns[0]], np.ndarray):
            rows = batch.read(self._columns[0], _complete_values)
        for row, values in enumerate(rows[:1] if isinstance(rows, np.ndarray) else rows):
            if len(values) != self.dim:
                is_blank = not isinstance(values, Sparse) and all(map(cells.is_blank, values))
                got = "none" if is_blank else len(values)
                cause = f"expected {self.dim} values, as in the first row, got {got}"
                raise batch.error(row, self._columns[0], cause)
        if isinstance(rows, np.ndarray):
            return rows
        if any(isinstance(values, Sparse) for values in rows):
            return self._sparse_rows(batch)
        try:
            return self._numbers(list(chain.from_iterable(rows))).reshape(len(rows), self.dim)
        except ValueError:
            raise self._first_fault(batch, rows) from None

    def _cast_by_arrow(self, batch: Batch) -> Array | None:
        """For text that pyarrow has split. None if any cell needs a closer look."""
        stored: list[Any] = [batch.columns.get(name) for name in self._columns]
        if self._decimal_comma or not all(hasattr(column, "to_pylist") for column in stored):
            return None
        import pyarrow
        from pyarrow import compute

        if any(column.type != pyarrow.string() for column in stored):
            return None
        with suppress(pyarrow.ArrowInvalid):
            if not self._is_lists:
                values = pyarrow.concat_arrays(stored).cast(pyarrow.float64()).to_numpy()
                return np.ascontiguousarray(values.reshape(self.dim, -1).T)
            (texts,) = stored
            ends = compute.starts_with(texts, "["), compute.ends_with(texts, "]")
            lists = compute.split_pattern(compute.binary_slice(texts.cast("binary"), 1, -1), ",")
            is_regular = compute.equal(compute.list_value_length(lists), self.dim)
            if all(compute.all(holds).as_py() for holds in (*ends, is_regular)):
                values = compute.ascii_trim(lists.flatten().cast("string"), " ")
                return np.asarray(values.cast(pyarrow.float64())).reshape(-1, self.dim)
        return None

    def _sparse_rows(self, batch: Batch) -> SparseRows:
        indices, values = zip(*batch.read(self._columns[0], self._entries), strict=True)
        offsets = np.cumsum([0, *map(len, indices)])
        with np.errstate(over="ignore"):  # What is too large is refused as infinite.
            return SparseRows(np.concatenate(indices), np.concatenate(values, dtype="f4"), offsets)

    def _entries(self, cell: Any) -> tuple[Array, Array]:
        """Spark writes each vector as dense or as sparse, whichever is shorter."""
        row = cells.values_of(cell)
        row = row if isinstance(row, Sparse) else Sparse(self.dim, np.arange(self.dim), row)
        with suppress(ValueError):
            indices, values = (
                part if isinstance(part, np.ndarray) else cells.numbers(part, False)
                for part in (row.indices, row.values)
            )
            if len(indices) == len(values) and ((indices >= 0) & (indices < self.dim)).all():
                return indices.astype(np.int64), values
        raise ValueError(f"expected a number for each index, and indices below {self.dim}")

    def _numbers(self, values: Sequence[Any]) -> Array:
        comma = self._decimal_comma
        if self._finds_decimal_mark:
            # Within one cell, a comma that did not part the values can only be a decimal mark.
            comma = any(isinstance(value, str) and "," in value for value in values)
        return cells.numbers(values, comma)

    def _first_fault(self, batch: Batch, rows: Sequence[Sequence[Any]]) -> InvalidError:
        for row, values in enumerate(rows):
            for position, value in enumerate(values):
                try:
                    self._numbers([value])
                except ValueError:
                    advice = "; set `decimal`, and save without thousands separators"
                    cause = f"expected a number, got {cells.shown(value)}"
                    column = self._columns[0 if self._is_lists else position]
                    return batch.error(row, column, cause + advice * cells.is_number(value))
        return batch.error(
            0,
            self._columns[0],
            "from this row on, decimal points and decimal commas are mixed; use one of them "
            "throughout",
        )


def _complete_values(cell: Any) -> Any:
    cells.check_complete(cell)
    return cells.values_of(cell)
