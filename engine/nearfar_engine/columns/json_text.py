"""Reading strings and numbers in JSON text. A position is that of a value's first byte."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from nearfar_engine.arrays import Bytes
from nearfar_engine.columns.hashing import extended
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.jit import helper
from nearfar_engine.kernels.lanes import address_of, call, element, primitive

QUOTE, BACKSLASH, COMMA, COLON, DOT, PLUS, MINUS, SPACE, ZERO = b'"\\,:.+- 0'
OPEN_LIST, CLOSE_LIST, OPEN_OBJECT, CLOSE_OBJECT = b"[]{}"
END = -1
"""In place of a string's next byte, once it has no more."""

_UNICODE_ESCAPE, _EXPONENT = ord("u"), tuple(b"eE")
_LARGEST_INTEGER = np.array(list(b"%d" % (2**64 - 1)))
_UNESCAPED = np.arange(256)
_UNESCAPED[list(b"bfnrt")] = list(b"\b\f\n\r\t")
_HEX_VALUES = np.zeros(256, np.int64)
_HEX_VALUES[list(b"0123456789abcdef")] = range(16)


def as_text(content: bytes) -> Bytes:
    """A copy, since kernels are compiled for arrays that can be written to."""
    return np.frombuffer(bytearray(content), np.uint8)


@helper
def byte_at(text: Bytes, at: int) -> int:
    return wide(element(text, at))


@helper
def is_digit(byte: int) -> bool:
    return ZERO <= byte <= ZERO + 9


@helper
def next_byte(text: Bytes, at: int) -> tuple[int, int]:
    """Within a string: its next byte with any escape undone, or `END`, and the next position."""
    byte = byte_at(text, at)
    if byte != BACKSLASH:
        return END if byte == QUOTE else byte, at + 1
    if byte_at(text, at + 1) != _UNICODE_ESCAPE:
        return _UNESCAPED[byte_at(text, at + 1)], at + 2
    # Only control characters are written as \u00XX.
    return 16 * _HEX_VALUES[byte_at(text, at + 4)] + _HEX_VALUES[byte_at(text, at + 5)], at + 6


@helper
def hash_string(text: Bytes, start: int, digest: int) -> tuple[int, int]:
    """A hash extended by a string's bytes, and the position after the string."""
    byte, at = next_byte(text, start + 1)
    while byte != END:
        digest = extended(digest, byte)
        byte, at = next_byte(text, at)
    return digest, at


@helper
def hash_bytes(text: Bytes, start: int, end: int, digest: int) -> int:
    for at in range(start, end):
        digest = extended(digest, byte_at(text, at))
    return digest


@helper
def compare_strings(text: Bytes, start: int, other_text: Bytes, other_start: int) -> int:
    """Below 0 if the first comes earlier by code point, and 0 if they are equal."""
    at, other_at = start + 1, other_start + 1
    while True:
        byte, at = next_byte(text, at)
        other, other_at = next_byte(other_text, other_at)
        if byte != other or byte == END:
            return byte - other


@helper
def end_of_value(text: Bytes, start: int) -> int:
    """The position after a value that is inside a list or an object."""
    at, depth = start, 0
    while True:
        byte = byte_at(text, at)
        is_closing = (byte == CLOSE_LIST) | (byte == CLOSE_OBJECT)
        if depth == 0 and (is_closing or byte == COMMA):
            return at
        depth += ((byte == OPEN_LIST) | (byte == OPEN_OBJECT)) - is_closing
        at += 1
        if byte == QUOTE:
            while byte != END:
                byte, at = next_byte(text, at)


@primitive
def _parse_float(_typing: Any, text: Any, _start: Any) -> Any:
    """C's `strtod`, which rounds correctly. Python leaves the locale's decimal mark a point."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start, no_end = address_of(context, builder, signature, arguments), cgutils.voidptr_t(None)
        return call(builder, "strtod", ir.DoubleType(), start, no_end)

    return types.float64(text, types.intp), generate


@helper
def read_number(text: Bytes, start: int, end: int) -> tuple[float, int]:
    """The nearest float, and what the number exceeds it by: only integers past 2^53 do."""
    is_negative, magnitude = byte_at(text, start) == MINUS, np.uint64(0)
    for at in range(start + is_negative, end):
        if not is_digit(byte_at(text, at)):
            return _parse_float(text, start), 0
        magnitude = magnitude * np.uint64(10) + np.uint64(byte_at(text, at) - ZERO)
    # The upper 53 bits and the lower 11 are each exact as a float.
    low_bits = magnitude & np.uint64(0x7FF)
    high, low = float(magnitude - low_bits), float(low_bits)
    rounded = high + low
    excess = int(low - (rounded - high))
    return (-rounded, -excess) if is_negative else (rounded, excess)


@helper
def is_number(text: Bytes, start: int, end: int) -> bool:
    """Whether a string's characters, up to its closing quote at `end`, are a number as JSON writes
    it. An integer must fit in 64 bits."""
    first = start + (byte_at(text, start) == MINUS)
    at = _after_digits(text, first)
    if at == first or (at > first + 1 and byte_at(text, first) == ZERO):
        return False
    if at == end:
        return _fits_64_bits(text, first, end)
    if byte_at(text, at) == DOT and is_digit(byte_at(text, at + 1)):
        at = _after_digits(text, at + 1)
    if byte_at(text, at) in _EXPONENT:
        at += 1 + (byte_at(text, at + 1) in (PLUS, MINUS))
        return at < end and _after_digits(text, at) == end
    return at == end


@helper
def is_shortest_number(text: Bytes, start: int) -> bool:
    """For a string that `is_number`: whether it is written like 7 or 1.1, and not like 7.0, 1.10,
    7e0 or -0."""
    first = start + 1 + (byte_at(text, start + 1) == MINUS)
    at = _after_digits(text, first)
    if byte_at(text, at) != DOT:
        is_minus_zero = first > start + 1 and byte_at(text, first) == ZERO
        return byte_at(text, at) == QUOTE and not is_minus_zero
    at = _after_digits(text, at + 1)
    return byte_at(text, at) == QUOTE and byte_at(text, at - 1) != ZERO


@helper
def _after_digits(text: Bytes, at: int) -> int:
    while is_digit(byte_at(text, at)):
        at += 1
    return at


@helper
def _fits_64_bits(text: Bytes, start: int, end: int) -> bool:
    order, at = end - start - len(_LARGEST_INTEGER), 0
    while order == 0 and start + at < end:
        order, at = byte_at(text, start + at) - _LARGEST_INTEGER[at], at + 1
    return order <= 0
