"""CSV and its kin: finding the delimiter, the header and the decimal mark, and reading rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import dropwhile
from typing import NamedTuple

from nearfar_server.errors import InvalidError, quoted
from nearfar_server.files.cells import NUMBER, is_number, is_vector, is_whole, mostly
from nearfar_server.files.options import character
from nearfar_server.files.roles import is_familiar
from nearfar_server.files.source import BLANKS, LONGEST_LINE, Line, Source
from nearfar_server.files.table import MOST_COLUMNS, Batch, Table, folded, grouped

_DELIMITERS = ("\t", "::", ";", ",", "|")
"""In order of trust: a comma may be a decimal mark, and a bar may part a list."""
_ONE_COLUMN = "\x1f"
_MOST_TITLE_LINES = 10
_CODE = re.compile(r"(0x)?[0-9a-f]{8,}|[\w+/]{10,}==?", re.IGNORECASE)
_LABEL = re.compile(r"\D+\d{0,5}\D*")
_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_AS_TEXT = re.compile(r'="(.*)"')

csv.field_size_limit(LONGEST_LINE)


class Row(NamedTuple):
    line: int
    cells: list[str]


class Layout:
    """What the first lines show. `header` is None where they leave it open."""

    def __init__(self, source: Source, by_spaces: bool = False) -> None:
        self._source, options, lines = source, source.options, source.first_lines()
        declared = re.fullmatch(r'"?sep=(.)"?', lines[0][1])
        given = options.delimiter or (declared and declared[1])
        given = given or ("tab" if options.format == "tsv" else None)
        lines = lines[1:] if declared else lines
        self.delimiter = character(given) if given else _delimiter(lines, by_spaces)
        rows = _tolerant(lines, self.delimiter)
        if not rows:
            raise InvalidError("the file has no rows of data")
        width, share = _usual_width(rows)
        self.is_regular = width > 1 and share >= 0.9
        self.header = options.header
        titles = _title_rows(rows, width) if self.header is not False else 0
        if self.header is None:
            self.header = _is_header(rows[titles:], width, options.model_dump())
        titles *= self.header is not False or not any(map(_is_value, rows[0].cells))
        self._rows, self._width = rows[titles:], width
        self.has_familiar_names = any(map(is_familiar, self._rows[0].cells))
        self.repeats = len({row.cells[0] for row in rows}) < 0.7 * len(rows)
        """Whether the first column is like that of a long table."""

    def table(self) -> Table:
        first, options = self._rows[0], self._source.options
        if self.header is None:
            raise InvalidError(
                f"line {first.line} may be a header or data; say `header=true` or `header=false`"
            )
        names, body = self._names(), self._rows[self.header :]
        comma = options.decimal == "comma" if options.decimal else self._has_decimal_commas(body)
        self._source.facts |= {
            "format": "csv",
            "delimiter": None if self.delimiter == _ONE_COLUMN else self.delimiter,
            "decimal": "comma" if comma else "point",
            "header": self.header,
            "skip_lines": first.line - 1,
        }
        batches = (
            Batch(lines, dict(zip(names, zip(*rows, strict=True), strict=True)))
            for lines, rows in grouped(self._data(len(names)))
        )
        return Table(batches, has_names=self.header, is_text=True, decimal_comma=comma)

    def _names(self) -> list[str]:
        first = self._rows[0]
        if (width := max(len(_trimmed(row.cells)) for row in self._rows[:2])) > MOST_COLUMNS:
            raise InvalidError(f"line {first.line} has over {MOST_COLUMNS} columns")
        if not self.header:
            width = max(len(_trimmed(row.cells[: self._width])) for row in self._rows)
            return [str(number) for number in range(1, width + 1)]
        names = _trimmed([first.cells[0].lstrip("# "), *first.cells[1:]])
        if len(names) + 1 == width == self._width and len(first.cells) < width and width > 2:
            names.insert(0, "")  # R leaves out the name of its row names.
        names = [name or f"Unnamed: {place}" for place, name in enumerate(names)]
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise InvalidError(f"line {first.line} names two columns {quoted(twice[0])}")
        return names

    def _data(self, width: int) -> Iterator[tuple[int, list[str], int]]:
        first = self._rows[0]
        lines = dropwhile(lambda line: line[0] < first.line, self._source.lines())
        for line, cells in _rows(lines, self.delimiter, strict=True):
            if self.header and cells == first.cells:
                continue  # Files that were joined end to end repeat their header.
            if len(cells) < width or any(cells[width:]):
                raise InvalidError(
                    f"line {line} has {len(_trimmed(cells))} cells, and line {first.line} has "
                    f"{width}; fix the row, quote cells that hold the delimiter, or set "
                    "`delimiter` or `skip_lines`"
                )
            yield line, cells[:width], sum(map(len, cells)) + width

    def _has_decimal_commas(self, rows: Sequence[Row]) -> bool:
        cells = [(row.line, cell) for row in rows for cell in row.cells if NUMBER.fullmatch(cell)]
        marked = [(line, cell) for line, cell in cells if "," in cell or "." in cell]
        if clear := [cell for _, cell in marked if not _THOUSANDS.fullmatch(cell)]:
            return mostly(lambda cell: "," in cell, clear)
        for line, cell in marked:
            if "," in cell or self.delimiter == ";":
                raise InvalidError(
                    f"line {line}: {cell} may have a decimal mark or a thousands separator; "
                    "say `decimal=comma` or `decimal=point`"
                )
        return False


def _rows(lines: Iterable[Line], delimiter: str, strict: bool) -> Iterator[Row]:
    """Rows that are not blank, with their cells trimmed."""
    if delimiter in (" ", "::"):
        for number, text in lines:
            # NumPy starts a header with "# ".
            parts = text.removeprefix("# ").split() if delimiter == " " else text.split(delimiter)
            if any(cells := [part.strip(BLANKS) for part in parts]):
                yield Row(number, cells)
        return
    numbers: list[int] = []

    def texts() -> Iterator[str]:
        for number, text in lines:
            numbers.append(number)
            # The csv module takes a space after a closing quote for an error.
            yield spaced.sub('"', text) if '" ' in text else text

    spaced = re.compile(rf'(?<!")" +(?={re.escape(delimiter)}|$)')
    strict &= delimiter != "\t"  # Most writers of TSV do not know of quoting.
    try:
        for cells in csv.reader(texts(), delimiter=delimiter, skipinitialspace=True, strict=strict):
            if any(cells := [cell.strip(BLANKS) for cell in cells]):
                if any(cell[:1] == "=" for cell in cells[:8]):
                    cells = [kept[1] if (kept := _AS_TEXT.fullmatch(c)) else c for c in cells]
                if delimiter == "\t" and len(numbers) > 1 and any("\t" in c for c in cells):
                    raise csv.Error("it is never closed")
                yield Row(numbers[0], cells)
            numbers.clear()
    except csv.Error as error:
        raise InvalidError(
            f"line {numbers[0]} has a stray quote ({error}); "
            "inside a quoted cell, a quote is written twice"
        ) from None


def _tolerant(lines: Sequence[Line], delimiter: str) -> list[Row]:
    rows: list[Row] = []
    with suppress(InvalidError):
        rows.extend(_rows(((number, f"{text}\n") for number, text in lines), delimiter, False))
    return rows


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((place + 1 for place, cell in enumerate(cells) if cell), default=0)]


def _usual_width(rows: Sequence[Row]) -> tuple[int, float]:
    """And the share of the rows that have it, apart from lone cells at the top."""
    widths = [len(row.cells) for row in rows]
    body = list(dropwhile(lambda width: width == 1, widths[:_MOST_TITLE_LINES]))
    body = body + widths[_MOST_TITLE_LINES:] or [1]
    width, count = Counter(body[::-1]).most_common(1)[0]
    return width, count / len(body)


def _delimiter(lines: Sequence[Line], by_spaces: bool) -> str:
    def score(delimiter: str) -> float:
        rows = _tolerant(lines, delimiter)
        width, _ = _usual_width(rows)
        return sum(len(row.cells) == width > 1 for row in rows) / max(len(rows), 1)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS + (" ",) * by_spaces}
    best = max(scores, key=scores.__getitem__)
    top = lines[0][1].strip(BLANKS + '"')
    is_lone_name = " " not in top and is_familiar(top) and not set(top) & set(_DELIMITERS)
    return best if scores[best] > 0.25 and not is_lone_name else _ONE_COLUMN


def _title_rows(rows: Sequence[Row], width: int) -> int:
    for count, row in enumerate(rows[:_MOST_TITLE_LINES][: len(rows) - 1]):
        filled, following = sum(map(bool, row.cells)), rows[count + 1].cells
        if width == 1:
            is_title = " " in row.cells[0] and is_familiar(following[0])
        else:
            is_lone = filled == 1 and bool(row.cells[0]) and not _is_value(row.cells[0])
            is_short = len(row.cells) < width and not any(map(_is_value, following))
            is_title = is_lone or is_short
        if not is_title:
            return count
    return min(len(rows) - 1, _MOST_TITLE_LINES)


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_vector(cell) or bool(_CODE.fullmatch(cell))


def _is_header(rows: Sequence[Row], width: int, options: dict[str, object]) -> bool | None:
    first, body = rows[0].cells, [row.cells for row in rows[1:20] if len(row.cells) == width]
    columns = zip(first[::-1], list(zip(*body, strict=True))[::-1], strict=False)
    above_values = [top for top, cells in columns if mostly(_is_value, cells)]
    values = [cell for cell in first if _is_value(cell)]
    counts = [[str(n) for n in range(start, start + len(values))] for start in (0, 1)]
    if values and values not in counts:
        return False
    named = ",".join(str(value) for name, value in options.items() if "column" in name and value)
    wanted = {folded(name) for name in re.split(r",|\.\.", named) if not name.isdecimal()} - {""}
    if any(is_familiar(cell) or folded(cell) in wanted for cell in first):
        return True
    if any(_LABEL.fullmatch(top) for top in above_values) or (len(values) > 1 and not first[0]):
        return True
    if len(values) > 1 and values == counts[0] and body:
        # pandas names columns 0, 1, 2 and so on.
        return None if all(is_whole(cell) for cells in body for cell in cells[1:]) else True
    return False if values or above_values else None
