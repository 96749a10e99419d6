"""The text formats that have one record a line: JSON Lines, word2vec and GloVe, and plain lines."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import orjson

from nearfar_server.errors import InvalidError
from nearfar_server.files.cells import NUMBER, is_number, mostly
from nearfar_server.files.source import BLANKS, Line, Source
from nearfar_server.files.table import Batch, folded, grouped

_COUNTS = re.compile(r" *(\d{1,18}) +(\d{1,6})", re.ASCII)
_WORD_AND_VALUES = re.compile(rf" *(?![^ ]*[,;\t][-\d\[\"])([^ ]+)( +{NUMBER.pattern}){{2}}( .*)?")


def plain_lines(source: Source) -> Iterator[Batch]:
    rows = ((number, text.strip(BLANKS), len(text)) for number, text in source.filled_lines())
    return (Batch(lines, {"line": texts}) for lines, texts in grouped(rows))


def is_json_lines(lines: Sequence[Line]) -> bool:
    text = lines[0][1].strip(BLANKS)
    return text in ("[", "{") or bool(re.match(r'\[?\s*\{\s*"|\[.*\]$', text))


def json_lines(source: Source) -> Iterator[Batch]:
    """A line that is not an object is the column `value`."""
    for lines, rows in grouped(_json_rows(source)):
        names = dict.fromkeys(name for row in rows for name in row)
        if len(names) * len(rows) > 1 << 22:
            raise InvalidError(f"line {lines[0]} on: the lines have too many different fields")
        yield Batch(lines, {name: [row.get(name) for row in rows] for name in names})


def _json_rows(source: Source) -> Iterator[tuple[int, dict[str, Any], int]]:
    for number, text in source.filled_lines():
        try:
            row = orjson.loads(text.strip(BLANKS))
        except orjson.JSONDecodeError as error:
            raise InvalidError(
                f"line {number}, character {error.colno}: {error.msg}; "
                "JSON Lines has one whole JSON value on each line"
            ) from None
        if isinstance(row, list) and row and isinstance(row[0], dict):
            raise InvalidError(
                f"line {number} is a list of objects; write each on a line of its own"
            )
        yield number, row if isinstance(row, dict) else {"value": row}, len(text)


def is_word_vectors(lines: Sequence[Line]) -> bool:
    if _declared(lines):
        return True
    found = [_WORD_AND_VALUES.fullmatch(text) for _, text in lines]
    words = [match[1] if match else "0" for match in found]
    return bool(found[0]) and folded(words[0]) != "id" and mostly(_is_word, words)


def _is_word(text: str) -> bool:
    return not is_number(text.rstrip(",;"))


def _declared(lines: Sequence[Line]) -> int | None:
    """The number of words, if the first line gives it and the dimension, as word2vec does."""
    counts = _COUNTS.fullmatch(lines[0][1])
    if counts and len(lines) > 1 and len(lines[1][1].split()) == int(counts[2]) + 1 > 2:
        return int(counts[1])
    return None


def word_vectors(source: Source) -> Iterator[Batch]:
    for lines, rows in grouped(_word_rows(source)):
        words, vectors = zip(*rows, strict=True)
        yield Batch(lines, {"id": words, "vector": vectors})


def _word_rows(source: Source) -> Iterator[tuple[int, tuple[str, list[str]], int]]:
    declared, count = _declared(source.first_lines(2)), 0
    lines = source.filled_lines()
    if declared is not None:
        next(lines)
    dim = None
    for count, (number, text) in enumerate(lines, 1):  # noqa: B007
        word, _, rest = text.replace("\t", " ").lstrip(" ").partition(" ")
        values = rest.split()
        dim = dim or len(values)
        while len(values) > dim and not is_number(values[0]):
            word += f" {values.pop(0)}"  # A few words of GloVe hold spaces.
        yield number, (word, values), len(text)
    if declared not in (None, count):
        raise InvalidError(f"line 1 announces {declared} words, but {count} follow")
