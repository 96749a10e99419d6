"""Which encoding a text has."""

import codecs
import re
from typing import IO

from nearfar_server.errors import InvalidError, quoted

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [f"cp{number}" for number in (932, 936, 949, 950, *range(1250, 1258))]
_PIECE, _SAMPLE = 1 << 20, 1 << 16
_ENOUGH_LETTERS, _ENOUGH_COHERENCE = 100, 0.2
_BEYOND_ASCII = re.compile(rb"[\x80-\xff]")
_UTF8_LETTER = re.compile(rb"[\xc2\xc3\xc5][\x80-\xbf][a-z]|\xe2\x80[\x90-\xa6]")
_NOT_WESTERN = re.compile(
    r"[À-ÿ]{3}|[ýþðÝÞÐ]|[a-z][¡-¬¯-³µ¶¸-¿ˆ˜ƒ†‡‰][a-z]|[a-z][³¹]|ø[áéíì]|[ìù][a-z]|œ[^ui]|[a-z][À-Þ]"
    r"|[a-zA-Z][‚„…][a-z]|[a-z][ŠŽŸ]|\ufffd"
)
"""What other code pages look like when they are read as Windows-1252."""


def named(charset: str) -> str:
    try:
        name = codecs.lookup(charset).name
        b"\n\n\n\n".decode(name, "replace")
    except (LookupError, ValueError):
        raise InvalidError(f"charset: {quoted(charset)} is not a known text encoding") from None
    return name


def marked(head: bytes) -> str | None:
    """By a byte-order mark, or by the zero in every other byte of UTF-16."""
    for mark, charset in _MARKS.items():
        if head.startswith(mark):
            return charset
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) // 8, 8 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def detect(stream: IO[bytes]) -> str:
    """UTF-8 if the whole stream is, or nearly is; else the Windows code page that it must be."""
    decoder, sample, is_utf8 = codecs.getincrementaldecoder("utf-8")(), bytearray(), True
    while (piece := stream.read(_PIECE)) and (is_utf8 or len(sample) < _SAMPLE):
        if piece.isascii() and not decoder.getstate()[0]:
            continue
        try:
            decoder.decode(piece)
        except UnicodeDecodeError:
            is_utf8 = False
        if len(sample) < _SAMPLE and not piece.isascii():
            sample += b"\n".join(line for line in piece.splitlines() if not line.isascii())
    text = sample[:_SAMPLE].decode(errors="replace")
    # Bad bytes among good sequences are damage, which the reader reports with its line.
    good = len(text) - len(text.encode("ascii", "ignore")) - text.count("\ufffd")
    if is_utf8 or good >= text.count("\ufffd") or _UTF8_LETTER.search(sample):
        return "utf-8"
    return _code_page(bytes(sample[:_SAMPLE]))


def _code_page(sample: bytes) -> str:
    from charset_normalizer import from_bytes

    if not _NOT_WESTERN.search(sample.decode("cp1252", "replace")):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    letters = len(_BEYOND_ASCII.findall(sample))
    if best and letters >= _ENOUGH_LETTERS and best.coherence >= _ENOUGH_COHERENCE:
        return best.encoding
    raise UnclearCharsetError(best.encoding if best else "cp1252")


class UnclearCharsetError(Exception):
    """Its argument is the best guess."""
