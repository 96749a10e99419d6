"""ISO 8601 dates and date-times, as seconds since 1970 in UTC and nanoseconds.

The form is `YYYY-MM-DD`, optionally followed by `T` or a space, `HH[:MM[:SS[.fraction]]]` and an
offset: `Z`, `±HH`, `±HHMM` or `±HH:MM`. Without an offset the time is in UTC.
"""

import numpy as np

from nearfar_engine.arrays import Bytes
from nearfar_engine.columns.json_text import (
    COLON,
    COMMA,
    DOT,
    MINUS,
    PLUS,
    SPACE,
    ZERO,
    byte_at,
    is_digit,
)
from nearfar_engine.kernels.jit import helper

NO_INSTANT = -1
"""In place of the nanoseconds, for a text that is no instant."""

_BEFORE_TIME, _UTC = tuple(b"Tt "), tuple(b"Zz")
_DAYS_BEFORE_MONTH = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_DAYS_BEFORE_1970 = 719_162
_NOT_DIGITS = 10_000
"""Larger than any field may be."""


@helper
def read_instant(text: Bytes, start: int, end: int) -> tuple[int, int]:
    """Of the characters from `start` up to the closing quote, which is at `end`."""
    if end - start < 10 or not byte_at(text, start + 4) == byte_at(text, start + 7) == MINUS:
        return 0, NO_INSTANT
    year = 100 * _two_digits(text, start) + _two_digits(text, start + 2)
    days, is_valid = _days(year, _two_digits(text, start + 5), _two_digits(text, start + 8))
    seconds, nanoseconds, at = 86_400 * days, 0, start + 10
    if at < end and byte_at(text, at) in _BEFORE_TIME:
        clock, nanoseconds, at = _read_time(text, at + 1)
        offset, at = _read_offset(text, at) if at < end else (0, at)
        is_valid &= clock >= 0 and abs(offset) < 86_400
        seconds += clock - offset
    return (seconds, nanoseconds) if is_valid and at == end else (0, NO_INSTANT)


@helper
def _two_digits(text: Bytes, at: int) -> int:
    """The closing quote is no digit, so this never reads past it."""
    if is_digit(byte_at(text, at)) and is_digit(byte_at(text, at + 1)):
        return 10 * (byte_at(text, at) - ZERO) + byte_at(text, at + 1) - ZERO
    return _NOT_DIGITS


@helper
def _days(year: int, month: int, day: int) -> tuple[int, bool]:
    """Since 1970, and whether the calendar has that day."""
    if not (1 <= year <= 9999 and 1 <= month <= 12):
        return 0, False
    is_leap, past = year % 4 == 0 and (year % 100 != 0 or year % 400 == 0), year - 1
    first = _DAYS_BEFORE_MONTH[month - 1] + (is_leap and month > 2)
    length = _DAYS_BEFORE_MONTH[month] + (is_leap and month >= 2) - first
    before_year = 365 * past + past // 4 - past // 100 + past // 400
    return before_year + first + day - 1 - _DAYS_BEFORE_1970, 1 <= day <= length


@helper
def _read_time(text: Bytes, at: int) -> tuple[int, int, int]:
    """Seconds since midnight or -1, nanoseconds, and the next position."""
    seconds, nanoseconds, unit = 0, 0, 3600
    while True:
        field = _two_digits(text, at)
        if field >= (24 if unit == 3600 else 60):
            return -1, 0, at
        seconds, at = seconds + unit * field, at + 2
        if unit == 1 or byte_at(text, at) != COLON:
            break
        unit, at = unit // 60, at + 1
    if unit == 1 and byte_at(text, at) in (DOT, COMMA) and is_digit(byte_at(text, at + 1)):
        place, at = 100_000_000, at + 1
        while is_digit(byte_at(text, at)):
            nanoseconds += place * (byte_at(text, at) - ZERO)
            place, at = place // 10, at + 1
    return seconds, nanoseconds, at


@helper
def _read_offset(text: Bytes, start: int) -> tuple[int, int]:
    """In seconds, and the next position, which stops short of anything that is no offset."""
    at = start + (byte_at(text, start) == SPACE)
    sign = byte_at(text, at)
    if sign in _UTC:
        return 0, at + 1
    if sign not in (PLUS, MINUS) or _two_digits(text, at + 1) == _NOT_DIGITS:
        return 0, start
    seconds, at = 3600 * _two_digits(text, at + 1), at + 3
    minutes_at = at + (byte_at(text, at) == COLON)
    if _two_digits(text, minutes_at) < 60:
        seconds, at = seconds + 60 * _two_digits(text, minutes_at), minutes_at + 2
    return seconds if sign == PLUS else -seconds, at
