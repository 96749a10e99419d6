"""Any file as named columns, in batches that remember their lines."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import Any, TypeVar

from nearfar import InvalidRequestError
from nearfar_engine import InvalidInputError
from nearfar_server.errors import InvalidError, quoted
from nearfar_server.files.options import NONE

Value = TypeVar("Value")

BATCH_BYTES, BATCH_ROWS = 1 << 19, 2048
MOST_COLUMNS = 70_000

_SAMPLE_ROWS = 200
_ROW = re.compile(r"row (\d+)")


@dataclass(frozen=True)
class Batch:
    lines: Sequence[int]
    columns: Mapping[str, Any]
    unit: str = "line"

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, name: str) -> Sequence[Any]:
        return self.columns[name] if name in self.columns else [None] * len(self)

    def error(self, row: int, column: str, cause: object) -> InvalidError:
        place = f", column {quoted(column)}" if len(self.columns) > 1 else ""
        return InvalidError(f"{self.unit} {self.lines[row]}{place}: {cause}")

    def read(self, name: str, convert: Callable[[Any], Value]) -> list[Value]:
        values: list[Value] = []
        try:
            values.extend(map(convert, self[name]))
        except ValueError as error:
            raise self.error(len(values), name, error) from None
        return values

    @contextmanager
    def placing(self) -> Iterator[None]:
        """An error that names a row of this batch names its place in the file instead."""
        try:
            yield
        except (InvalidError, InvalidInputError, InvalidRequestError) as error:
            text = _ROW.sub(lambda row: f"{self.unit} {self.lines[int(row[1])]}", str(error), 1)
            raise InvalidError(text) from None


class Table:
    """What each column holds is judged by the first batch."""

    def __init__(
        self,
        batches: Iterator[Batch],
        *,
        has_names: bool = True,
        is_text: bool = False,
        decimal_comma: bool = False,
    ) -> None:
        if (head := next(batches, None)) is None:
            raise InvalidError("the file has no rows of data")
        self.head, self.names, self.batches = head, list(head.columns), chain([head], batches)
        self.has_names, self.is_text, self.decimal_comma = has_names, is_text, decimal_comma

    def sample(self, name: str) -> Sequence[Any]:
        return self.head[name][:_SAMPLE_ROWS]

    def is_unique(self, name: str) -> bool:
        return len(set(map(str, self.head[name]))) == len(self.head)

    def repeats(self, name: str) -> bool:
        """More than a few corrections would explain."""
        return len(set(map(str, self.head[name]))) < 0.8 * len(self.head)

    def column(self, option: str, wanted: str) -> str:
        alike = [name for name in self.names if folded(name) == folded(wanted)]
        if wanted in self.names or len(alike) == 1:
            return wanted if wanted in self.names else alike[0]
        if re.fullmatch(r"[1-9][0-9]{0,5}", wanted) and int(wanted) <= len(self.names):
            return self.names[int(wanted) - 1]
        raise InvalidError(
            f"{option}: there is no column {quoted(wanted)}; the file has {listing(self.names)}"
        )

    def columns(self, option: str, wanted: str) -> list[str]:
        if wanted in self.names or wanted == NONE:
            return [wanted] if wanted in self.names else []
        names: list[str] = []
        for part in wanted.split(","):
            ends = [self.names.index(self.column(option, end.strip())) for end in part.split("..")]
            names += self.names[min(ends) : max(ends) + 1]
        return names


def folded(name: str) -> str:
    return re.sub(r"[\s_-]+", "", name.casefold())


def listing(names: Sequence[str]) -> str:
    shown = [quoted(name) for name in names]
    return ", ".join(shown if len(shown) <= 8 else [*shown[:5], "…", shown[-1]])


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
