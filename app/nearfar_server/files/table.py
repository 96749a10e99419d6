"""Any file as named columns, in batches that remember their lines."""

import re
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from nearfar import InvalidRequestError
from nearfar_engine import InvalidInputError
from nearfar_server.errors import InvalidError, quoted
from nearfar_server.files.columns import SAMPLE_ROWS, Column
from nearfar_server.files.floats import with_short_floats
from nearfar_server.files.options import ALL, NONE, ItemOptions

Value = TypeVar("Value")

BATCH_BYTES, BATCH_ROWS = 1 << 19, 2048
MOST_COLUMNS = 70_000
UNNAMED_INDEX = "__index_level_0__"
"""What pandas calls an index that has no name."""

_ROW = re.compile(r"row (\d+)")


class NoRowsError(InvalidError):
    """Refuses a file that stands alone. Among the parts of a table, such a file is skipped."""


@dataclass(frozen=True)
class Batch:
    lines: Sequence[int]
    columns: Mapping[str, Any]
    """Each a Python sequence, a NumPy array or an Arrow array."""
    unit: str = "line"
    """What `lines` counts."""
    file: str = ""
    """Its name, if there are several."""
    keys: Sequence[Container[str]] = ()
    """In JSON, where a row may lack a column, the keys of each row."""

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, name: str) -> Sequence[Any]:
        """The cells as Python values. `a.b` is the field `b` of the objects in the column `a`."""
        return self._cells(name, lambda column: column)

    def as_written(self, name: str) -> Sequence[Any]:
        """The same, but a float32 becomes the decimal that it stands for: 4.1, not 4.0999999."""
        return self._cells(name, with_short_floats)

    def _cells(self, name: str, convert: Callable[[Any], Any]) -> Sequence[Any]:
        if name not in self.columns:
            outer, _, inner = name.rpartition(".")
            holders = self._cells(outer, convert) if outer else [None] * len(self)
            return [cell.get(inner) if isinstance(cell, dict) else None for cell in holders]
        cells = convert(self.columns[name])
        if hasattr(cells, "to_pylist"):
            cells = cells.to_pylist()
        return cells.tolist() if getattr(cells, "ndim", None) == 1 else cells  # type: ignore[no-any-return]

    def lacks(self, row: int, name: str) -> bool:
        """Whether a row has no cell for a column at all, as opposed to an empty one."""
        return bool(self.keys) and name not in self.keys[row]

    def rows(self, some: slice) -> "Batch":
        columns = {name: cells[some] for name, cells in self.columns.items()}
        return replace(self, lines=self.lines[some], columns=columns, keys=self.keys[some])

    def with_columns(self, columns: Mapping[str, Any]) -> "Batch":
        return replace(self, columns={**self.columns, **columns})

    def place(self, row: int) -> str:
        return f"{quoted(self.file)}, " * bool(self.file) + f"{self.unit} {self.lines[row]}"

    def error(self, row: int, column: str, cause: object) -> InvalidError:
        name = f", column {quoted(column)}" if len(self.columns) > 1 else ""
        return InvalidError(f"{self.place(row)}{name}: {cause}")

    def read(self, name: str, convert: Callable[[Any], Value]) -> list[Value]:
        values: list[Value] = []
        try:
            values.extend(map(convert, self[name]))
        except ValueError as error:
            raise self.error(len(values), name, error) from None
        return values

    @contextmanager
    def locating_errors(self) -> Iterator[None]:
        """An error that names a row of this batch names its place in the file instead."""
        try:
            yield
        except (InvalidError, InvalidInputError, InvalidRequestError) as error:
            text = _ROW.sub(lambda row: self.place(int(row[1])), str(error), 1)
            raise InvalidError(text) from None


@dataclass
class Table:
    """What each column holds is judged by `head`, the first batch."""

    batches: Iterator[Batch]
    has_names: bool = True
    """Otherwise the columns are named by their numbers."""
    is_text: bool = False
    """Whether all cells are strings, as in CSV, and not values of their own types."""
    decimal_comma: bool = False
    index: str | None = None
    """The column that the file declares to hold the labels of its rows."""
    first_number: int = 0
    """What the format calls its first row."""
    partition_names: Sequence[str] = ()
    """The columns that come from the names of folders."""
    facts: dict[str, Any] = field(default_factory=dict)
    """How the file was read."""

    def __post_init__(self) -> None:
        if (head := next(self.batches, None)) is None:
            raise NoRowsError("the file has no rows of data")
        self.head, self.names, self.batches = head, list(head.columns), chain([head], self.batches)
        self._sample, self._columns = head.rows(slice(SAMPLE_ROWS)), dict[str, Column]()

    def __getitem__(self, name: str) -> Column:
        if name not in self._columns:
            self._columns[name] = Column(self._sample[name])
        return self._columns[name]

    @cached_property
    def nested_names(self) -> list[str]:
        """The fields of the columns that hold objects, as `column.field`."""
        if self.is_text:
            return []
        found = [f"{name}.{key}" for name in self.names for key in self[name].fields]
        return found + [f"{name}.{key}" for name in found for key in self[name].fields]

    @property
    def is_dense_matrix(self) -> bool:
        """Whether its format holds nothing but vectors and their labels."""
        is_matrix = isinstance(self.head.columns.get("vector"), np.ndarray)
        form = self.facts["format"]
        return form == "word2vec" or (is_matrix and form not in ("parquet", "arrow"))

    def column(self, option: str, wanted: str) -> str:
        names = self.names + self.nested_names
        alike = [name for name in names if folded(name) == folded(wanted)]
        if wanted in names or len(alike) == 1:
            return wanted if wanted in names else alike[0]
        if re.fullmatch(r"[1-9][0-9]{0,5}", wanted) and int(wanted) <= len(self.names):
            return self.names[int(wanted) - 1]
        raise InvalidError(
            f"{option}: there is no column {quoted(wanted)}; the file has {listing(names)}"
        )

    def columns(self, option: str, wanted: str | None) -> list[str]:
        if wanted in self.names or wanted in (None, "", NONE):
            return [name for name in self.names if name == wanted]
        names: list[str] = []
        for part in str(wanted).split(","):
            ends = [self.column(option, end.strip()) for end in part.split("..")]
            if len(ends) > 1 and set(ends) <= set(self.names):
                places = [self.names.index(end) for end in ends]
                ends = self.names[min(places) : max(places) + 1]
            names += ends
        return names

    def attribute_columns(self, options: ItemOptions) -> list[str]:
        """Those that the options name one by one."""
        wanted = options.attribute_columns
        is_all = wanted == ALL and ALL not in self.names
        return [] if is_all else self.columns("attribute_columns", wanted)


def folded(name: str) -> str:
    return re.sub(r"[\s_-]+", "", name.casefold())


def listing(names: Sequence[str]) -> str:
    shown = [quoted(name) for name in names]
    return ", ".join(shown if len(shown) <= 8 else [*shown[:5], "…", shown[-1]])


def no_such_dataset(wanted: str, names: Iterable[str]) -> InvalidError:
    return InvalidError(f"dataset: there is no {quoted(wanted)}; the file has {listing([*names])}")


def rows_at_once(row_bytes: int) -> int:
    """For a batch of a binary format."""
    return min(max((4 << 20) // max(row_bytes, 1), 1), 8 * BATCH_ROWS)


def grouped(rows: Iterable[tuple[int, Value, int]]) -> Iterator[tuple[list[int], list[Value]]]:
    """From (line, row, size) to batches of lines and rows."""
    lines, held, total = list[int](), list[Value](), 0
    for line, row, size in rows:
        lines.append(line)
        held.append(row)
        if (total := total + size) >= BATCH_BYTES or len(lines) == BATCH_ROWS:
            yield lines, held
            lines, held, total = [], [], 0
    if lines:
        yield lines, held
