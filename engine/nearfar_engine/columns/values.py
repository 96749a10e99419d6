"""JSON values with a type and an order. A value refers to its text, and holds no copy of it."""

import math
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Bytes, Longs, Record
from nearfar_engine.columns.hashing import SEED, extended
from nearfar_engine.columns.instants import NO_INSTANT, read_instant
from nearfar_engine.columns.json_text import (
    OPEN_LIST,
    QUOTE,
    as_text,
    byte_at,
    compare_strings,
    end_of_value,
    hash_bytes,
    hash_string,
    is_number,
    read_number,
)
from nearfar_engine.kernels.bits import mix, wide
from nearfar_engine.kernels.jit import bare_kernel, helper, unchecked

EMPTY_LIST, NULL, BOOLEAN, NUMBER, BOOLEAN_TEXT, NUMBER_TEXT, INSTANT, STRING, LIST, OBJECT = range(
    10
)
"""The kinds of value, in their order.

Four kinds are text: "true" and "false", a number as JSON writes it, a date or time in ISO 8601, and
any other string. All lists count as one value, which tells only that a list is there. An object is
known by a hash of its content.
"""


def kind_set(*kinds: int) -> int:
    """An integer with a bit for each of the kinds."""
    return sum(1 << kind for kind in kinds)


TEXTS = kind_set(BOOLEAN_TEXT, NUMBER_TEXT, INSTANT, STRING)

VALUE = np.dtype(
    [
        ("major", np.float64),  # a number, 1 or 0 for a boolean, an instant's seconds, or a hash
        ("start", np.int64),  # where its text begins
        ("minor", np.int32),  # what a large integer exceeds `major` by, or the nanoseconds
        ("kind", np.uint8),
    ]
)

_KIND_BY_FIRST_BYTE = np.full(256, NUMBER)
_KIND_BY_FIRST_BYTE[[*b"nft", QUOTE, OPEN_LIST]] = NULL, BOOLEAN, BOOLEAN, STRING, LIST
_TRUE, _FALSE = np.array(list(b"true")), np.array(list(b"false"))


@helper
def is_text(kind: int) -> bool:
    return bool(TEXTS >> kind & 1)


@helper
def twin_of(kind: int) -> int:
    """For a boolean or a number, the kind of the text that spells it; and the other way round."""
    return kind + (BOOLEAN_TEXT - BOOLEAN) * (-1 if is_text(kind) else 1)


@helper
def read_value(text: Bytes, start: int, seed: int, value: Record) -> tuple[int, int]:
    """Fill in `value` for anything but an object. Returns its hash and the position after it."""
    kind, major, minor = wide(_KIND_BY_FIRST_BYTE[byte_at(text, start)]), 0.0, 0
    if kind == STRING:
        digest, end = hash_string(text, start, seed)
        kind, major, minor = _read_spelled(text, start + 1, end - 1)
    else:
        end = end_of_value(text, start)
        if kind == NUMBER:
            major, minor = read_number(text, start, end)
        elif kind == BOOLEAN:
            major = 1.0 if end - start == len(_TRUE) else 0.0
        digest = hash_magnitude(kind, major, minor, seed)
    value.major, value.start, value.minor, value.kind = major, start, minor, kind
    return hash_bytes(text, start, end, seed) if kind == LIST else digest, end


@helper
def _read_spelled(text: Bytes, start: int, end: int) -> tuple[int, float, int]:
    """The kind, `major` and `minor` of a string, whose closing quote is at `end`."""
    seconds, nanoseconds = read_instant(text, start, end)
    if nanoseconds != NO_INSTANT:
        return INSTANT, float(seconds), nanoseconds
    if is_number(text, start, end):
        major, minor = read_number(text, start, end)
        if math.isfinite(major):
            return NUMBER_TEXT, major, minor
    if _is_word(text, start, end, _TRUE):
        return BOOLEAN_TEXT, 1.0, 0
    return BOOLEAN_TEXT if _is_word(text, start, end, _FALSE) else STRING, 0.0, 0


@helper
def _is_word(text: Bytes, start: int, end: int, word: Longs) -> bool:
    at = 0
    while at < len(word) == end - start and byte_at(text, start + at) == word[at]:
        at += 1
    return at == len(word)


@helper
def hash_magnitude(kind: int, major: float, minor: int, seed: int) -> int:
    # Adding 0.0 turns -0.0 into 0.0, so that equal numbers have the same bits.
    bits = wide(np.float64(major + 0.0).view(np.int64))
    return extended(mix(seed ^ bits) + minor, kind)


@helper
def compare_magnitudes(value: Record, other: Record) -> int:
    if value.major != other.major:
        return -1 if value.major < other.major else 1
    return wide(value.minor) - wide(other.minor)


@helper
def compare(text: Bytes, value: Record, other_text: Bytes, other: Record) -> int:
    """The order of a dictionary: below 0 if the first comes earlier, and 0 for the same entry.

    1 and 1.0 are one entry. Two texts that spell one instant or one number are neighbours.
    """
    order = wide(value.kind) - wide(other.kind) or compare_magnitudes(value, other)
    if order == 0 and is_text(value.kind):
        return compare_strings(text, value.start, other_text, other.start)
    return order


class Scalars(NamedTuple):
    """The members of a JSON list that holds no list or object."""

    text: Bytes
    values: Array
    hashes: Longs

    @classmethod
    def of(cls, content: bytes, count: int) -> "Scalars":
        scalars = cls(as_text(content), np.empty(count, VALUE), np.empty(count, np.int64))
        _read_members(*scalars, SEED)
        return scalars


def kind_of(scalar: bytes) -> int:
    """From its JSON."""
    return int(Scalars.of(b"[%b]" % scalar, 1).values["kind"][0])


def path_of(name: bytes) -> int:
    """The hash by which a table knows a column, from its name as a JSON string."""
    return int(Scalars.of(b"[%b]" % name, 1).hashes[0])


@unchecked
@bare_kernel
def _read_members(text: Bytes, values: Array, hashes: Longs, seed: int) -> None:
    end = 0
    for member in range(len(values)):
        hashes[member], end = read_value(text, end + 1, seed, values[member])
