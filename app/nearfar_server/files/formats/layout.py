"""What the first lines of CSV and its kin show: the delimiter, the header and the decimal mark."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import dropwhile

from nearfar_server.errors import InvalidError, quoted
from nearfar_server.files.cells import BLANKS, NUMBER, is_number, is_vector, is_whole, mostly
from nearfar_server.files.columns import Column
from nearfar_server.files.formats.rows import Row, split_rows, trimmed, usable_quoting
from nearfar_server.files.names import is_familiar
from nearfar_server.files.options import Quoting, character
from nearfar_server.files.readings import Evidence, Reading, choose
from nearfar_server.files.streams import HEAD_BYTES
from nearfar_server.files.table import MOST_COLUMNS, NoRowsError, folded
from nearfar_server.files.text import FIRST_LINES, Line, Text

ONE_COLUMN = "\x1f"
"""In place of a delimiter."""

_DELIMITERS = ("\t", "::", ";", ",", "|")
"""In order of trust: a comma may be a decimal mark, and a bar may stand within a list."""
_LEAST_SHARE = 0.25
"""A delimiter must split more than this share of the rows into the same number of cells."""
_MOST_TITLE_LINES = 10
_CODE = re.compile(r"(0x)?[0-9a-f]{8,}|[\w+/]{10,}==?", re.IGNORECASE)
_LABEL = re.compile(r"\D+\d{0,5}\D*")
_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_KEY = re.compile(r"([A-Za-z_]\w*)=[^=]")


class Layout:
    """`header` is None where the lines leave it open."""

    def __init__(self, text: Text, by_spaces: bool = False) -> None:
        self._options = options = text.options
        lines = text.first_lines
        declared = re.fullmatch(r'"?sep=(.)"?', lines[0][1])
        given = options.delimiter or (declared and declared[1])
        given = given or ("tab" if options.format == "tsv" else None)
        lines = lines[1:] if declared else lines
        self.delimiter = (
            character(given) if given else _delimiter(lines, by_spaces, options.quoting)
        )
        rows = _tolerant(lines, self.delimiter, options.quoting)
        if not rows:
            raise NoRowsError("the file has no rows of data")
        width, share = _usual_width(rows)
        self.is_regular = width > 1 and share >= 0.9
        self.keys = _keys(rows) if options.header is None else None
        """The names of the columns, if each cell has its own, as in `hash=f00d,quality=90`."""
        self.header = False if self.keys else options.header
        titles = _title_rows(rows, width) if self.header is not False else 0
        if self.header is None:
            self.header = _is_header(rows[titles:], width, options.model_dump())
        if self.header is False and any(map(_is_value, rows[0].cells)):
            titles = 0  # The short first row is data, and gets an error of its own.
        self.rows, self.width = rows[titles:], width
        self.first_row = self.rows[0]
        self.has_familiar_names = any(map(is_familiar, self.first_row.cells))

    def columns(self) -> list[Column]:
        """Of the first rows that have the usual width."""
        rows = [row.cells for row in self.rows if len(row.cells) == self.width]
        return [Column(cells) for cells in zip(*rows, strict=True)]

    def has_header(self) -> bool:
        if self.header is not None:
            return self.header
        readings = [
            Reading(True, "header=true", Evidence.POSSIBLE),
            Reading(False, "header=false", Evidence.POSSIBLE),
        ]
        return choose(f"line {self.first_row.line} may be a header or data", readings)

    def names(self) -> list[str]:
        first = self.first_row
        if (width := max(len(trimmed(row.cells)) for row in self.rows[:2])) > MOST_COLUMNS:
            raise InvalidError(f"line {first.line} has over {MOST_COLUMNS} columns")
        if not self.has_header():
            width = max(len(trimmed(row.cells[: self.width])) for row in self.rows)
            return self.keys or [str(number) for number in range(1, width + 1)]
        names = trimmed([first.cells[0].lstrip("# "), *first.cells[1:]])
        is_one_short = len(names) == len(first.cells) == width - 1
        if is_one_short and width == self.width > 2:
            names.insert(0, "")  # R leaves out the name of its row names.
        names = [name or f"Unnamed: {position}" for position, name in enumerate(names)]
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise InvalidError(
                f"line {first.line} has two columns named {quoted(twice[0])}; rename one"
            )
        return names

    def has_decimal_commas(self) -> bool:
        if self._options.decimal:
            return self._options.decimal == "comma"
        marked = [
            (row.line, cell)
            for row in self.rows[self.has_header() :]
            for cell in row.cells
            if ("," in cell or "." in cell) and NUMBER.fullmatch(cell)
        ]
        if clear := [cell for _, cell in marked if not _THOUSANDS.fullmatch(cell)]:
            return mostly(lambda cell: "," in cell, clear)
        for line, cell in marked:
            if "," in cell or self.delimiter == ";":
                readings = [
                    Reading(True, "decimal=comma", Evidence.POSSIBLE),
                    Reading(False, "decimal=point", Evidence.POSSIBLE),
                ]
                doubt = f"line {line}: {cell} may have a decimal mark or a thousands separator"
                return choose(doubt, readings)
        return False


def _tolerant(lines: Sequence[Line], delimiter: str, quoting: Quoting | None) -> list[Row]:
    """As many rows as can be made out. The reading proper reports what is wrong."""
    whole = [(number, f"{text}\n") for number, text in lines]
    sample = "".join(text for _, text in whole)
    is_cut = len(lines) >= FIRST_LINES - 1 or len(sample) > HEAD_BYTES
    quoting = quoting or usable_quoting(sample, delimiter, is_cut)
    rows: list[Row] = []
    with suppress(InvalidError):
        rows.extend(split_rows(whole, delimiter, quoting, strict=False))
    is_incomplete = is_cut and len(rows) > 1 and len(rows[-1].cells) < len(rows[-2].cells)
    return rows[:-1] if is_incomplete else rows


def _keys(rows: Sequence[Row]) -> list[str] | None:
    keys = [key[1] for cell in rows[0].cells if (key := _KEY.match(cell))]
    is_keyed = len(set(keys)) == len(rows[0].cells) > 1 and all(
        cell.startswith(f"{key}=")
        for row in rows
        for key, cell in zip(keys, row.cells, strict=False)
    )
    return keys if is_keyed else None


def _usual_width(rows: Sequence[Row]) -> tuple[int, float]:
    """And the share of the rows that have it, apart from lone cells at the top."""
    widths = [len(row.cells) for row in rows]
    body = list(dropwhile(lambda width: width == 1, widths[:_MOST_TITLE_LINES]))
    body = body + widths[_MOST_TITLE_LINES:] or [1]
    width, count = Counter(body[::-1]).most_common(1)[0]
    return width, count / len(body)


def _delimiter(lines: Sequence[Line], by_spaces: bool, quoting: Quoting | None) -> str:
    def score(delimiter: str) -> float:
        if delimiter != " " and not any(delimiter in text for _, text in lines):
            return 0
        rows = _tolerant(lines, delimiter, quoting)
        width, _ = _usual_width(rows)
        share = sum(len(row.cells) == width > 1 for row in rows) / max(len(rows), 1)
        if delimiter == "\t" and share > _LEAST_SHARE:
            # A row that ends in empty cells has lost them with the white space of its line.
            return sum(len(row.cells) > 1 for row in rows) / len(rows)
        return share

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS + (" ",) * by_spaces}
    best = max(scores, key=scores.__getitem__)
    top = lines[0][1].strip(BLANKS + '"') if lines else ""
    is_lone_name = " " not in top and is_familiar(top) and not set(top) & set(_DELIMITERS)
    return best if scores[best] > _LEAST_SHARE and not is_lone_name else ONE_COLUMN


def _title_rows(rows: Sequence[Row], width: int) -> int:
    for count, row in enumerate(rows[:_MOST_TITLE_LINES][: len(rows) - 1]):
        filled, following = sum(map(bool, row.cells)), rows[count + 1].cells
        if width == 1:
            is_title = " " in row.cells[0] and is_familiar(following[0])
        else:
            is_lone = filled == 1 and bool(row.cells[0]) and not _is_value(row.cells[0])
            is_short = len(row.cells) < width and not any(map(_is_value, following))
            # R's header is one cell short, and so is one above rows that end in a delimiter.
            may_be_header = len(row.cells) == width - 1 and not _starts_table(rows[count + 1 :])
            is_title = is_lone or (is_short and not may_be_header)
        if not is_title:
            return count
    return min(len(rows) - 1, _MOST_TITLE_LINES)


def _starts_table(rows: Sequence[Row]) -> bool:
    """Whether a first row without values shows itself to be a header."""
    is_above_values = len(rows) > 1 and any(map(_is_value, rows[1].cells))
    return is_above_values or any(map(is_familiar, rows[0].cells))


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_vector(cell) or bool(_CODE.fullmatch(cell))


def _is_header(rows: Sequence[Row], width: int, options: dict[str, object]) -> bool | None:
    first, body = rows[0].cells, [row.cells for row in rows[1:20] if len(row.cells) == width]
    # Aligned from the right, since R leaves out the first name.
    columns = zip(first[::-1], list(zip(*body, strict=True))[::-1], strict=False)
    tops_of_values = [top for top, cells in columns if mostly(_is_value, cells)]
    values = [cell for cell in first if _is_value(cell)]
    column_numbers = [[str(n) for n in range(start, start + len(values))] for start in (0, 1)]
    if values and values not in column_numbers:
        return is_familiar(first[0]) and first[0] in tops_of_values  # As in a pivot table.
    named = ",".join(str(value) for name, value in options.items() if "column" in name and value)
    wanted = {folded(name) for name in re.split(r",|\.\.", named) if not name.isdecimal()} - {""}
    if any(is_familiar(cell) or folded(cell) in wanted for cell in first):
        return True
    if any(_LABEL.fullmatch(top) for top in tops_of_values) or (values and not first[0]):
        return True
    if len(values) > 1 and values == column_numbers[0] and body:
        # pandas names columns 0, 1, 2 and so on.
        return None if all(is_whole(cell) for cells in body for cell in cells[1:]) else True
    return False if values or tops_of_values else None
