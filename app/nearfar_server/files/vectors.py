"""Ids, vectors and attributes from a file."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from nearfar_engine.arrays import Array
from nearfar_server.errors import InvalidError
from nearfar_server.files import cells, roles
from nearfar_server.files.cells import is_number, is_vector, is_whole, mostly
from nearfar_server.files.exported import exported_attributes, exported_ids, is_export
from nearfar_server.files.formats import evident_format, table_of
from nearfar_server.files.linewise import is_word_vectors
from nearfar_server.files.options import VectorOptions
from nearfar_server.files.source import Source
from nearfar_server.files.table import Batch, Table, folded, listing

_NUMBERED = re.compile(r"(\D*)\d+\D?|([a-z])")


class Items(NamedTuple):
    batch: Batch
    ids: list[int | str]
    vectors: Array
    attributes: list[dict[str, Any]] | None


class VectorReader:
    """`dim` is that of the index, if there is one yet. It can settle what the file leaves open."""

    def __init__(self, source: Source, options: VectorOptions, dim: int | None = None) -> None:
        form = evident_format(source)
        if not (form or options.delimiter) and is_word_vectors(source.first_lines(20)):
            form = "word2vec"
        table = self._table = table_of(source, form, by_spaces=True)
        self._options = options
        self._is_export = is_export(table, options, of_vectors=True)
        self.embedder: str | None = table.head["embedder"][0] if self._is_export else None
        """The digest of the embedder that the file's vectors have already been through."""
        if self._is_export:
            self.id_column: str | None = "id"
            self._vector = ["vector"]
            self._named_attributes: list[str] | None = ["attributes"]
        else:
            self._choose_columns(dim)
        self._is_lists = len(self._vector) == 1 and mostly(is_vector, table.sample(self._vector[0]))
        self.dim = len(self._vector)
        if self._is_lists:
            self.dim = len(cells.values_of(table.head[self._vector[0]][0]))
        self._readers = {
            name: cells.attribute_reader(table.head[name], table.decimal_comma)
            for name in (self._attribute_names(table.head) if table.is_text else ())
        }
        first, *_, last = self._vector * 2
        source.facts |= {
            "id_column": self.id_column,
            "vector_columns": self._vector if len(self._vector) <= 8 else [first, "…", last],
            "attribute_columns": self._attribute_names(table.head),
            "dim": self.dim,
        }

    def _choose_columns(self, dim: int | None) -> None:
        table, options = self._table, self._options
        vector = self._named("vector_columns") or _list_column(table) or _series(table)
        named = self._named("attribute_columns")
        free = [name for name in table.names if name not in {*vector, *named}]
        self.id_column = roles.id_column(
            table, options, free, lambda: _first_holds_ids(table, free, bool(vector), dim)
        )
        self._vector = [name for name in vector if name != self.id_column] or _coordinates(
            table, [name for name in free if name != self.id_column]
        )
        self._named_attributes = None if options.attribute_columns is None else named

    def __iter__(self) -> Iterator[Items]:
        if self._is_export:
            for batch in self._table.batches:
                matrix = self._matrix(batch)
                yield Items(batch, exported_ids(batch), matrix, exported_attributes(batch))
            return
        ids = roles.id_reader(self._table, self.id_column, self._options)
        for batch in self._table.batches:
            yield Items(batch, ids(batch), self._matrix(batch), self._attributes(batch))

    def _named(self, option: str) -> list[str]:
        wanted = getattr(self._options, option)
        return self._table.columns(option, wanted) if wanted else []

    def _matrix(self, batch: Batch) -> Array:
        rows: Sequence[Sequence[Any]]
        if not self._is_lists:
            rows = list(zip(*(batch[name] for name in self._vector), strict=True))
        elif isinstance(matrix := batch[self._vector[0]], np.ndarray):
            rows = matrix
        else:
            rows = batch.read(self._vector[0], cells.values_of)
        for row, values in enumerate(rows[:1] if isinstance(rows, np.ndarray) else rows):
            if len(values) != self.dim:
                got = "none" if len(values) == 1 and cells.is_blank(values[0]) else len(values)
                cause = f"expected {self.dim} values, as in the first row, got {got}"
                raise batch.error(row, self._vector[0], cause)
        if isinstance(rows, np.ndarray):
            return rows
        try:
            return self._numbers(list(chain.from_iterable(rows))).reshape(len(rows), self.dim)
        except ValueError:
            raise self._first_fault(batch, rows) from None

    def _numbers(self, values: Sequence[Any]) -> Array:
        comma = self._table.decimal_comma
        if self._is_lists and self._options.decimal is None:
            # Within one cell, a comma that did not part the values can only be a decimal mark.
            comma = any(isinstance(value, str) and "," in value for value in values)
        return cells.numbers(values, comma)

    def _first_fault(self, batch: Batch, rows: Sequence[Sequence[Any]]) -> InvalidError:
        for row, values in enumerate(rows):
            for place, value in enumerate(values):
                try:
                    self._numbers([value])
                except ValueError:
                    advice = "; set `decimal`, and save without digit groups" * is_number(value)
                    cause = f"expected a number, got {cells.shown(value)}{advice}"
                    return batch.error(row, self._vector[0 if self._is_lists else place], cause)
        return batch.error(0, self._vector[0], "from here on, decimal points and commas are mixed")

    def _attribute_names(self, batch: Batch) -> list[str]:
        if self._named_attributes is not None:
            return self._named_attributes
        taken = {self.id_column, *self._vector}
        names = [n for n in batch.columns if n not in taken and not roles.is_row_labels(n)]
        return [name for name in names if not any(type(cell) is bytes for cell in batch[name])]

    def _attributes(self, batch: Batch) -> list[dict[str, Any]] | None:
        names = self._attribute_names(batch)
        rows: list[dict[str, Any]] = [{} for _ in range(len(batch) if names else 0)]
        for name in names:
            read: Callable[[Any], Any] = self._readers.get(name, cells.plain)
            for attributes, cell in zip(rows, batch[name], strict=True):
                if name == "attributes" and isinstance(cell, dict):
                    attributes |= cells.plain(cell)
                elif not cells.is_blank(cell):
                    attributes[name] = read(cell)
        return rows or None


def _list_column(table: Table) -> list[str]:
    if named := roles.first_named(table.names, roles.VECTOR_NAMES[:4]):
        return [named]
    lists = [name for name in table.names if mostly(is_vector, table.sample(name)[:20])]
    if len(lists) > 1 and not (named := roles.first_named(lists, roles.VECTOR_NAMES)):
        raise InvalidError(f"which of {listing(lists)} is the vector? Say `vector_columns=NAME`")
    return [named] if named else lists


def _series(table: Table) -> list[str]:
    """Columns that are named alike, as `f0`, `f1`, `f2`, or as `x`, `y`, `z`."""
    families = defaultdict[str | None, list[str]](list)
    for name in table.names if table.has_names else ():
        if (match := _NUMBERED.fullmatch(folded(name))) and not roles.is_row_labels(name):
            families[match[1]].append(name)
    found = [
        names
        for names in families.values()
        if len(names) > 1 and mostly(lambda name: mostly(is_number, table.sample(name)[:20]), names)
    ]
    if len(found) > 1:
        raise _unclear([names[0] for names in found])
    # By their numbers, so that files whose columns are in another order agree.
    return sorted(found[0], key=_number_in) if found else []


def _number_in(name: str) -> float:
    return float(digits[0]) if (digits := re.search(r"\d+", name)) else 0


def _first_holds_ids(table: Table, free: list[str], has_vector: bool, dim: int | None) -> bool:
    first, *others = (name for name in free if not roles.is_row_labels(name))
    sample, is_unique = table.sample(first), table.is_unique(first)
    if not mostly(lambda cell: is_number(str(cell).strip("()")), sample):
        is_first = first == next(name for name in table.names if not roles.is_row_labels(name))
        return is_unique and is_first and all(isinstance(cell, str) for cell in sample)
    if not all(map(is_whole, sample)):
        return False
    if has_vector or any(re.match(r"0\d", str(cell)) for cell in sample):
        return is_unique
    numeric = [name for name in others if mostly(is_number, table.sample(name))]
    if not numeric or len(set(sample)) < 0.9 * len(sample):
        return False
    fractional = [not all(map(is_whole, table.sample(name))) for name in numeric]
    counts = len(sample) > 2 and set(
        np.diff([int(str(n).replace("−", "-")[:30]) for n in sample])
    ) == {1}
    if dim == len(numeric) or (dim is None and (counts or len(sample) > 9) and all(fractional)):
        return True
    if dim == len(numeric) + 1 and not counts:
        return False
    raise InvalidError(
        f"the column {listing([first])} may hold ids or coordinates; "
        f"say `id_column={first}` or `id_column=none`"
    )


def _coordinates(table: Table, free: list[str]) -> list[str]:
    """All columns of numbers, unless some count things while others measure them."""
    names = [name for name in free if not (roles.is_id_like(name) or roles.is_row_labels(name))]
    numeric = [name for name in names if mostly(is_number, table.sample(name))]
    if not numeric:
        raise InvalidError(
            f"no column holds vectors or coordinates; the file has {listing(table.names)}. "
            "Name them with `vector_columns`, or import the file as sets"
        )
    if not table.has_names:
        # A column that is partly numbers is more likely damaged than an attribute.
        shares = [np.mean([is_number(c.strip("()")) for c in table.sample(n)]) for n in names]
        places = np.flatnonzero(np.array(shares) >= min(0.2, max(shares)))
        return names[places[0] : places[-1] + 1]
    if len({all(map(is_whole, table.sample(name))) for name in numeric}) > 1:
        raise _unclear(numeric)
    if len(numeric) == 1 and len(names) > 1:
        raise _unclear(numeric)
    return numeric


def _unclear(names: list[str]) -> InvalidError:
    return InvalidError(
        f"it is unclear which of {listing(names)} are coordinates; say `vector_columns=FIRST..LAST`"
    )
