"""JSON Lines, and files that are one JSON value."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain, count
from typing import Any

import orjson

from nearfar_server.errors import InvalidError
from nearfar_server.files.cells import BLANKS
from nearfar_server.files.formats.json_objects import rows_of_object
from nearfar_server.files.table import Batch, Table, grouped
from nearfar_server.files.text import LONGEST_LINE, Text

_PIECE = 1 << 20
_START = re.compile(r'[\[{]$|\[?\s*\{\s*"|\[\s*[\[{]|\[.*\]$')
"""A first line: a lone bracket, `{"`, `[[`, `[{`, or a whole list."""
_SPACE = re.compile(r"\s*")
_BYTES_PER_CHARACTER = 12
"""What parsed JSON takes in memory."""


def json_format(text: Text) -> str | None:
    if text.file.suffix in ("jsonl", "ndjson"):
        return "jsonl"
    start = _start(text)
    first, _, rest = start.partition("\n")
    first, rest = first.rstrip(BLANKS), rest.lstrip(BLANKS)
    if not (_START.match(first) or (text.file.suffix == "json" and first[:1] in "[{")):
        return None
    is_one_line = not rest
    spans_lines = first.endswith((",", "[", "{")) or rest[:1] != first[:1]
    if is_one_line or (spans_lines and not _is_json(first)):
        return "json"
    return "jsonl"


def _start(text: Text) -> str:
    """Two lines if there are so many. One that is too long for JSON Lines is cut off."""
    start = ""
    for _, piece in text.pieces(1 << 16):
        start = (start + piece).lstrip(BLANKS)
        if text.options.skip_lines:
            return "\n".join(line for _, line in text.first_lines[:2]).lstrip(BLANKS)
        if start[:1] not in "[{" or "\n" in start.rstrip(BLANKS) or len(start) > LONGEST_LINE:
            break
    return start


def _is_json(line: str) -> bool:
    try:
        _parsed(line)
    except ValueError:
        return False
    return True


def _parsed(text: str) -> Any:
    """Python writes NaN and Infinity, which are not JSON, and which only its own parser reads."""
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError:
        if "NaN" not in text and "Infinity" not in text:
            raise
    try:
        return json.loads(text)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def read_json_lines(text: Text) -> Table:
    return Table(_batches(_json_lines(text), "line"))


def _json_lines(text: Text) -> Iterator[tuple[int, Any, int]]:
    for number, line in text.filled_lines():
        try:
            row = _parsed(line.strip(BLANKS))
        except ValueError as error:
            advice = "; for a file that is one JSON value, pass `format=json`" * (number == 1)
            raise InvalidError(
                f"line {number}, {_fault(error)}; "
                f"JSON Lines has one whole JSON value on each line{advice}"
            ) from None
        if isinstance(row, list) and row and isinstance(row[0], dict):
            raise InvalidError(
                f"line {number} is a list of objects; write each on a line of its own, "
                "or pass `format=json`"
            )
        yield number, row, len(line)


def _fault(error: Exception) -> str:
    is_placed = isinstance(error, json.JSONDecodeError)
    return f"character {error.colno}: {error.msg}" if is_placed else str(error)  # type: ignore[attr-defined]


def _batches(rows: Iterable[tuple[int, Any, int]], unit: str) -> Iterator[Batch]:
    """A row that is not an object is the column `value`."""
    for lines, values in grouped(rows):
        records = [row if isinstance(row, dict) else {"value": row} for row in values]
        names = dict.fromkeys(name for record in records for name in record)
        if len(names) * len(records) > 1 << 22:
            raise InvalidError(
                f"from {unit} {lines[0]} on, the rows have too many different fields to be read "
                "as a table"
            )
        columns = {name: [one.get(name) for one in records] for name in names}
        yield Batch(lines, columns, unit, keys=records)


def read_json(text: Text) -> Table:
    """An array of rows is read a row at a time. Anything else is held in memory whole."""
    pieces: Iterator[str] = (piece for _, piece in text.pieces(_PIECE))
    if text.options.skip_lines:
        pieces = (block.text for block in text.blocks(_PIECE))
    start = next(pieces, "").lstrip(BLANKS)
    if re.match(r"\[\s*[\[{]", start) and not text.options.dataset:
        return Table(_batches(_elements(start[1:], pieces), "row"))
    held = []
    for piece in chain([start], pieces):
        held.append(piece)
        text.file.workspace.limits.hold(len(held) * _PIECE * _BYTES_PER_CHARACTER, "the JSON file")
    try:
        document = _parsed(whole := "".join(held).rstrip(BLANKS))
    except ValueError as error:
        line = getattr(error, "lineno", 1)
        raise InvalidError(f"the JSON is not valid: line {line}, {_fault(error)}") from None
    rows, index, facts = [document], None, dict[str, Any]()
    if isinstance(document, dict):
        rows, index, facts = rows_of_object(document, text.options)
    sized = ((number, row, len(whole) // len(rows)) for number, row in enumerate(rows))
    return Table(_batches(sized, "row"), index=index, facts=facts)


def _elements(held: str, pieces: Iterator[str]) -> Iterator[tuple[int, Any, int]]:
    """Of an array whose opening bracket has been read."""
    decoder, at = json.JSONDecoder(), 0
    for number in count():
        while True:
            try:
                value, end = decoder.raw_decode(held, _after_spaces(held, at))
                if (mark := held[(end := _after_spaces(held, end)) : end + 1]) in (",", "]"):
                    break
                cause = "expected a comma or a closing bracket"
            except (ValueError, RecursionError) as error:
                cause = getattr(error, "msg", str(error))
            # The row may only be incomplete.
            if len(held) - at > LONGEST_LINE or not (more := next(pieces, "")):
                raise InvalidError(f"the JSON is cut short or not valid in row {number}: {cause}")
            held, at = held[at:] + more, 0
        yield number, value, end - at
        at = end + 1
        if mark == "]":
            break
    if any(piece.strip(BLANKS) for piece in chain([held[at:]], pieces)):
        raise InvalidError(
            "the file has more data after its JSON array; for JSON Lines, pass `format=jsonl`"
        )


def _after_spaces(text: str, at: int) -> int:
    return _SPACE.match(text, at).end()  # type: ignore[union-attr]
