"""An open file: its bytes, unpacked if need be; its lines; and a record of how it is read."""

import gzip
import io
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import IO, Any

import regex

from nearfar_server.errors import InvalidError, TooLargeError
from nearfar_server.files import charsets
from nearfar_server.files.options import FileOptions

Line = tuple[int, str]
"""Its number from 1, and its text."""

BLANKS = " \t\n\v\f\xa0\u2009\u200b\u202f\u3000\ufeff\x1a"
LONGEST_LINE = 16 << 20

_HEAD = 1 << 19
_NOT_TEXT = regex.compile(r"[\x00\udc80-\udcff]")
_OTHER_FORMATS = {
    b"PK\x03\x04": "a ZIP archive, a workbook or .npz; unpack it, or save it as CSV or .npy",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"\x89HDF": "HDF5; save the matrix as .npy",
    b"\x28\xb5\x2f\xfd": "packed with zstd; unpack it, or use gzip",
    b"\xfd7zXZ": "packed with xz; unpack it, or use gzip",
    b"BZh9": "packed with bzip2; unpack it, or use gzip",
}


class _Watched(io.RawIOBase):
    """Reads up to a limit, and lets the caller cancel between reads."""

    def __init__(self, file: Any, limit: int, check: Callable[[], None]) -> None:
        self._file, self._limit, self._check = file, limit, check

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._guarded(self._file.readinto, memoryview(buffer)[: 1 << 20])

    def seek(self, offset: int, whence: int = 0) -> int:
        while whence == io.SEEK_END and self.read(1 << 20):
            pass  # Unpacking has to keep to the limit on its way to the end too.
        return self._guarded(self._file.seek, offset, whence)

    def _guarded(self, action: Callable[..., int], *arguments: Any) -> int:
        self._check()
        try:
            outcome = action(*arguments)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise InvalidError(f"the gzip data is damaged or cut short: {error}") from None
        if self._file.tell() > self._limit:
            raise TooLargeError(f"unpacked, the file has over {self._limit:d} bytes; split it")
        return outcome


class Source:
    def __init__(self, file: IO[bytes], options: FileOptions, limit: int, check: Any) -> None:
        self._file, self._size, self.options = file, file.seek(0, io.SEEK_END), options
        file.seek(0)
        packed = file.read(3) == b"\x1f\x8b\x08"
        file.seek(0)
        content = gzip.GzipFile(fileobj=file) if packed else file
        self.stream = io.BufferedReader(_Watched(content, limit, check), 1 << 16)
        self.head = self.stream.read(_HEAD)
        self.suffix = PurePosixPath(options.filename.lower().removesuffix(".gz")).suffix[1:]
        self.facts: dict[str, Any] = {"format": None, "gzip": packed}
        """How the file was read, under the names of the options that would say the same."""
        if not self.head:
            raise InvalidError("the file is empty")
        for mark, what in _OTHER_FORMATS.items():
            if self.head.startswith(mark):
                raise InvalidError(f"the file is {what}")

    @property
    def share_read(self) -> float:
        return self._file.tell() / self._size

    def rewound(self) -> IO[bytes]:
        self.stream.seek(0)
        return self.stream

    def first_lines(self, count: int = 200) -> list[Line]:
        """Those that are not blank, and fewer if they are long."""
        lines, size = [], 0
        for line in islice(self.filled_lines(), count):
            lines.append(line)
            if (size := size + len(line[1])) > _HEAD and len(lines) >= 8:
                break
        if not lines:
            raise InvalidError("the file has only blank lines")
        return lines

    def filled_lines(self) -> Iterator[Line]:
        return ((number, text) for number, line in self.lines() if (text := line.rstrip(BLANKS)))

    def lines(self) -> Iterator[Line]:
        """From the start, each with a plain line feed, whatever ended it in the file."""
        (charset, guess), number = self._charset(), 0
        wide = charset.startswith(("utf-16", "utf-32"))
        errors = "replace" if wide else "surrogateescape"
        stream: Any = _Unclosed(self.rewound())
        text = io.TextIOWrapper(stream, charset, errors)
        try:
            while line := text.readline(LONGEST_LINE):
                number += 1
                if len(line) == LONGEST_LINE:
                    raise InvalidError(f"line {number} has over {LONGEST_LINE} characters")
                is_plain = line.isascii() and "\0" not in line
                if not is_plain and (_NOT_TEXT.search(line) or (wide and "\ufffd" in line)):
                    raise UnicodeError
                if number > self.options.skip_lines:
                    yield number, line.lstrip("\ufeff")
        except UnicodeError:
            raise InvalidError(
                f"line {number or 1} is not {charset} text; fix it, or name the encoding, as in "
                f"`charset={guess}`; a binary file needs `format`"
            ) from None

    def _charset(self) -> tuple[str, str]:
        """The one to read with, and the one to suggest if that fails."""
        if "charset" not in self.facts:
            given, self._guess = self.options.charset, "cp1252"
            charset = charsets.named(given) if given else charsets.marked(self.head)
            try:
                self.facts["charset"] = charset or charsets.detect(self.rewound())
            except charsets.UnclearCharsetError as error:
                self.facts["charset"], self._guess = "utf-8", str(error)
        return self.facts["charset"], self._guess


class _Unclosed(io.RawIOBase):
    """A text wrapper closes what it wraps, but the file is read more than once."""

    def __init__(self, stream: Any) -> None:
        self.readinto = stream.readinto  # type: ignore[method-assign]

    def readable(self) -> bool:
        return True


@contextmanager
def opened(
    path: Path, options: FileOptions, limit: int = 1 << 62, check: Callable[[], None] = lambda: None
) -> Iterator[Source]:
    with path.open("rb") as file:
        source = Source(file, options, limit, check)
        with closing(source.stream):
            yield source
