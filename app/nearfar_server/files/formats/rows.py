"""Splitting delimited text into rows with the csv module, and finding how its cells are quoted."""

import csv
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import regex

from nearfar_server.errors import InvalidError
from nearfar_server.files.cells import BLANKS, is_number
from nearfar_server.files.options import Quoting
from nearfar_server.files.readings import Evidence, Reading, UnclearError, choose
from nearfar_server.files.text import LONGEST_LINE, Line

QUOTES = {"doubled": '"', "backslash": '"', "single": "'"}

_CSV_OPTIONS: dict[str, dict[str, Any]] = {
    "doubled": {},
    "backslash": {"escapechar": "\\"},
    "single": {"quotechar": "'"},
    "none": {"quoting": csv.QUOTE_NONE},
}
_INSIDE_QUOTES = {"doubled": '[^"]++|""', "backslash": r'[^"\\]++|\\.', "single": "[^']++|''"}
_AS_TEXT = re.compile(r'="(.*)"')
"""The formula that keeps a spreadsheet from turning 007 into 7."""

csv.field_size_limit(LONGEST_LINE)


class Row(NamedTuple):
    line: int
    cells: list[str]


def split_rows(
    lines: Iterable[Line],
    delimiter: str,
    quoting: Quoting,
    strict: bool = True,
    open_row: list[int] | None = None,
) -> Iterator[Row]:
    """Rows that are not blank, with their cells trimmed. While a row is incomplete, `open_row`
    holds the numbers of its lines."""
    if delimiter in (" ", "::"):
        for number, text in lines:
            parts = text.split() if delimiter == " " else text.split(delimiter)
            if delimiter == " " and text.startswith("# ") and not is_number(parts[-1]):
                del parts[0]  # NumPy starts a header with "# ".
            if any(cells := [part.strip(BLANKS) for part in parts]):
                yield Row(number, cells)
        return
    numbers = [] if open_row is None else open_row
    spaced = re.compile(rf'(?<!["\\])" +(?={re.escape(delimiter)}|$)')

    def texts() -> Iterator[str]:
        for number, text in lines:
            numbers.append(number)
            # The csv module takes a space after a closing quote for an error.
            yield spaced.sub('"', text) if '" ' in text and quoting == "doubled" else text

    try:
        options: dict[str, Any] = _CSV_OPTIONS[quoting] | {
            "skipinitialspace": True,
            "strict": strict,
        }
        for cells in csv.reader(texts(), delimiter=delimiter, **options):
            if any(cells := [cell.strip(BLANKS) for cell in cells]):
                if '="' in "".join(cells):
                    cells = [kept[1] if (kept := _AS_TEXT.fullmatch(c)) else c for c in cells]
                if delimiter == "\t" and len(numbers) > 1 and any("\t" in c for c in cells):
                    raise csv.Error("it is never closed")
                yield Row(numbers[0], cells)
            numbers.clear()
    except csv.Error as error:
        raise InvalidError(
            f"line {numbers[0]} has a stray quote ({error}); inside a quoted cell, a quote is "
            "written twice. Otherwise pass `quoting=backslash` or `quoting=none`"
        ) from None


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells at its end."""
    return cells[: max((position + 1 for position, cell in enumerate(cells) if cell), default=0)]


def quoting_of(text: str, delimiter: str, is_cut: bool) -> Quoting | None:
    """The quoting that explains every quote in the text. None while no cell is quoted.

    `is_cut` tells that the text may end inside a cell.
    """
    if delimiter in (" ", "::"):
        return "none"
    outside = {one: outside_quotes(text, delimiter, one, is_cut, padded=True) for one in QUOTES}
    outside["backslash"] = outside["backslash"].replace('\\"', "")
    is_used: dict[Quoting, bool] = {
        "doubled": '"' in text,
        "backslash": '\\"' in text,
        "single": "'" in text,
    }
    fitting = [one for one in is_used if is_used[one] and QUOTES[one] not in outside[one]]
    if fitting == ["single"] and "'" not in text.partition("\n")[0]:
        # 'Salem' may be a title. Only a delimiter or a quote inside shows that it is quoted.
        is_needed = "''" in text or outside["single"].count(delimiter) < text.count(delimiter)
        fitting = fitting if is_needed else []
    if fitting:
        readings = [Reading(one, f"quoting={one}", Evidence.CONTENT) for one in fitting]
        return choose("the quotes can be read in several ways", readings)
    if '"' not in text:
        return None
    # Most writers of TSV do not quote. In CSV, a quote inside a cell is text, as in 5" disk.
    return "none" if delimiter == "\t" else "doubled"


def usable_quoting(text: str, delimiter: str, is_cut: bool) -> Quoting:
    """For a first look, which refuses nothing."""
    try:
        return quoting_of(text, delimiter, is_cut) or "doubled"
    except UnclearError:
        return "doubled"


def outside_quotes(
    text: str, delimiter: str, quoting: str, is_cut: bool = False, padded: bool = False
) -> str:
    """The text without its properly quoted cells. With `padded`, spaces may surround them."""
    if QUOTES[quoting] not in text:
        return text
    return _quoted_cell(delimiter, quoting, is_cut, padded).sub("", text)


@lru_cache(64)
def _quoted_cell(delimiter: str, quoting: str, is_cut: bool, padded: bool) -> regex.Pattern[str]:
    quote, edge, spaces = QUOTES[quoting], regex.escape(delimiter), " *" * padded
    opening = f"{quote}(?<=(?:^|{edge}){spaces}{'=?' * padded}{quote})"
    closing = f"{quote}(?={spaces}(?:{edge}|$))" + r"|\Z" * is_cut
    pattern = f"{opening}(?:{_INSIDE_QUOTES[quoting]})*+(?:{closing})"
    return regex.compile(pattern, regex.MULTILINE | regex.DOTALL)
