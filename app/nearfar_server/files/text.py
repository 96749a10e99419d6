"""A file as text: in blocks of whole lines, or line by line."""

import io
from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import regex

from nearfar_server.errors import InvalidError
from nearfar_server.files import charsets
from nearfar_server.files.cells import BLANKS
from nearfar_server.files.options import FileOptions
from nearfar_server.files.streams import HEAD_BYTES, File
from nearfar_server.files.table import NoRowsError

Line = tuple[int, str]
"""Its number from 1, and its text."""

LONGEST_LINE = 16 << 20

FIRST_LINES = 200
_NOT_TEXT = regex.compile(r"[\x00\udc80-\udcff]")
_NOT_WIDE_TEXT = regex.compile(r"[\x00\ufffd]")


class Block(NamedTuple):
    """Lines that each end in a line feed, whatever ended them in the file."""

    numbers: range
    text: str

    def lines(self) -> Iterator[Line]:
        return zip(self.numbers, io.StringIO(self.text), strict=True)


class Text:
    def __init__(self, file: File, options: FileOptions) -> None:
        self.file, self.options, self._suggested_charset = file, options, "cp1252"
        given = options.charset
        charset = charsets.named(given) if given else charsets.marked(file.head())
        try:
            with file.stream() as stream:
                self.charset = charset or charsets.detect(stream)
        except charsets.UnclearCharsetError as error:
            self.charset, self._suggested_charset = "utf-8", str(error)

    @cached_property
    def first_lines(self) -> list[Line]:
        """Those that are not blank, and fewer if they are long."""
        lines, size = [], 0
        for line in islice(self.filled_lines(), FIRST_LINES):
            lines.append(line)
            if (size := size + len(line[1])) > HEAD_BYTES and len(lines) >= 8:
                break
        if not lines:
            raise NoRowsError("the file has only blank lines")
        return lines

    def filled_lines(self) -> Iterator[Line]:
        lines = (line for block in self.blocks(1 << 16) for line in block.lines())
        return ((number, text) for number, line in lines if (text := line.rstrip(BLANKS)))

    def blocks(self, size: int, first_line: int = 1) -> Iterator[Block]:
        """Of about `size` characters."""
        first_line = max(first_line, self.options.skip_lines + 1)
        for numbers, text in self.pieces(size, whole_lines=True):
            if not text.endswith("\n"):
                numbers, text = range(numbers.start, numbers.stop + 1), f"{text}\n"
            if (skipped := first_line - numbers.start) > 0:
                numbers, text = numbers[skipped:], text.split("\n", skipped)[-1]
            if numbers:
                yield Block(numbers, text)

    def pieces(self, size: int, whole_lines: bool = False) -> Iterator[tuple[range, str]]:
        """The text from its start. Each piece comes with the numbers of the lines that it ends."""
        is_wide, number = self.charset.startswith(("utf-16", "utf-32")), 1
        errors = "replace" if is_wide else "surrogateescape"
        with io.TextIOWrapper(self.file.stream(), self.charset, errors) as reader:
            try:
                while text := reader.read(size):
                    rest = reader.readline(LONGEST_LINE) if whole_lines else ""
                    if len(rest) == LONGEST_LINE:
                        line = number + text.count("\n")
                        raise InvalidError(f"line {line} has over {LONGEST_LINE} characters")
                    text += rest
                    if not text.isascii() or "\0" in text:
                        if bad := (_NOT_WIDE_TEXT if is_wide else _NOT_TEXT).search(text):
                            raise self._not_text(number + text.count("\n", 0, bad.start()))
                        # Files that were joined end to end have a byte-order mark at each start.
                        text = text.lstrip("\ufeff").replace("\n\ufeff", "\n")
                    numbers = range(number, number + text.count("\n"))
                    yield numbers, text
                    number = numbers.stop
            except UnicodeError:
                raise self._not_text(number) from None

    def _not_text(self, line: int) -> InvalidError:
        return InvalidError(
            f"line {line} is not {self.charset} text; fix it, or name the encoding, as in "
            f"`charset={self._suggested_charset}`; a binary file needs `format`"
        )
