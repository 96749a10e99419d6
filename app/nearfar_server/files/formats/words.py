"""The formats with one word or one set a line: word2vec, GloVe, and plain lines."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from nearfar_engine.searching import MAX_DIM
from nearfar_server.errors import InvalidError
from nearfar_server.files.cells import BLANKS, NUMBER, is_number, mostly
from nearfar_server.files.options import FileOptions
from nearfar_server.files.streams import File
from nearfar_server.files.table import Batch, Table, folded, grouped
from nearfar_server.files.text import Line, Text

_COUNTS = re.compile(r" *(\d{1,18}) +(\d{1,6})", re.ASCII)
_WORD_AND_VALUES = re.compile(rf" *(?![^ ]*[,;\t][-\d\[\"])([^ ]+)( +{NUMBER.pattern}){{2}}( .*)?")
_BINARY_START = re.compile(rb"(\d{1,18}) (\d{1,6})\n")
_AFTER_ID = re.compile(r":?[\s,;|]+|:$")
_LONGEST_WORD = 4096


def read_lines(text: Text) -> Table:
    """With `id_column=1`, a line starts with its id, as in an adjacency list."""
    rows = ((number, line.strip(BLANKS), len(line)) for number, line in text.filled_lines())

    def batch(numbers: list[int], lines: list[str]) -> Batch:
        if getattr(text.options, "id_column", None) != "1":
            return Batch(numbers, {"line": lines})
        parts = [[*_AFTER_ID.split(line, maxsplit=1), ""] for line in lines]
        return Batch(numbers, {"1": [one[0] for one in parts], "line": [one[1] for one in parts]})

    batches = (batch(*group) for group in grouped(rows))
    return Table(batches, has_names=False, is_text=True, facts={"format": "lines"})


def is_word_vectors(lines: Sequence[Line]) -> bool:
    if _declared(lines):
        return True
    found = [_WORD_AND_VALUES.fullmatch(text) for _, text in lines[:20]]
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


def read_word_vectors(text: Text) -> Table:
    batches = (
        Batch(lines, dict(zip(("id", "vector"), zip(*rows, strict=True), strict=True)))
        for lines, rows in grouped(_word_rows(text))
    )
    comma = text.options.decimal == "comma"
    return Table(batches, is_text=True, decimal_comma=comma, facts={"format": "word2vec"})


def _word_rows(text: Text) -> Iterator[tuple[int, tuple[str, list[str]], int]]:
    declared, count = _declared(text.first_lines), 0
    lines = text.filled_lines()
    if declared is not None:
        next(lines)
    dim = None
    for count, (number, line) in enumerate(lines, 1):  # noqa: B007
        word, _, rest = line.replace("\t", " ").lstrip(" ").partition(" ")
        values = rest.split()
        dim = dim or len(values)
        while len(values) > dim and not is_number(values[0]):
            word += f" {values.pop(0)}"  # A few words of GloVe hold spaces.
        yield number, (word, values), len(line)
    if declared not in (None, count):
        raise InvalidError(f"line 1 announces {declared} words, but {count} follow")


def is_binary_word2vec(head: bytes) -> bool:
    """It starts as the text format does, but the first word is followed by bytes of floats."""
    if not (counts := _BINARY_START.match(head)):
        return False
    _, space, values = head[counts.end() :].partition(b" ")
    first_line = values.partition(b"\n")[0]
    is_text = first_line.split() and re.fullmatch(rb"[ -~\t\r]{3,}", first_line)
    return bool(space and not is_text and re.search(rb"[\0-\x08\x80-\xff]", values[:4096]))


def read_binary_word2vec(file: File, _options: FileOptions) -> Table:
    batches = (
        Batch(
            rows,
            {"id": [word for word, _ in held], "vector": np.stack([v for _, v in held])},
            "row",
        )
        for rows, held in grouped(_binary_rows(file))
    )
    return Table(batches)


def _binary_rows(file: File) -> Iterator[tuple[int, tuple[str, np.ndarray], int]]:
    with file.stream() as stream:
        counts = _BINARY_START.fullmatch(stream.readline(32))
        if not counts or not 1 <= int(counts[2]) <= MAX_DIM:
            raise InvalidError("line 1: expected the number of words and the dimension")
        count, size, held, at = int(counts[1]), 4 * int(counts[2]), b"", 0
        for row in range(count):
            if len(held) - at < size + _LONGEST_WORD:
                held, at = held[at:] + stream.read(1 << 20), 0
            space = held.find(b" ", at, at + _LONGEST_WORD)
            if space < 0 or len(held) <= space + size:
                raise InvalidError(f"line 1 announces {count} words, but {row} follow")
            # The original tool cuts long words at a byte, which can be inside a letter.
            word = held[at:space].lstrip(b"\n").decode(errors="backslashreplace")
            yield row, (word, np.frombuffer(held, "<f4", size // 4, space + 1)), size
            at = space + 1 + size
        if (held[at:] + stream.read(2)).strip():
            raise InvalidError(f"line 1 announces {count} words, but more follow")
