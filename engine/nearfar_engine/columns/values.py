"""JSON values with a type and an order. A value refers to its text, and holds no copy of it."""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Bytes, Longs, Record
from nearfar_engine.columns.hashing import SEED, extended
from nearfar_engine.columns.instants import NO_INSTANT, read_instant
from nearfar_engine.columns.json_text import (
    CLOSE_LIST,
    OPEN_LIST,
    OPEN_OBJECT,
    QUOTE,
    as_text,
    byte_at,
    compare_strings,
    end_of_value,
    hash_string,
    read_number,
)
from nearfar_engine.kernels.bits import mix, wide
from nearfar_engine.kernels.jit import bare_kernel, helper, trusting

EMPTY_LIST, NULL, FALSE, TRUE, NUMBER, INSTANT, STRING, COMPOSITE = range(8)
"""The kinds of value, in their order. An instant is a string in the form of ISO 8601. A composite
is an object or a list; all count as one value, which tells only that something is there."""

VALUE = np.dtype(
    [
        ("major", np.float64),  # a number, or an instant's seconds
        ("start", np.int64),  # where its text begins
        ("minor", np.int32),  # what a large integer exceeds `major` by, or the nanoseconds
        ("kind", np.uint8),
    ]
)

_KIND_BY_FIRST_BYTE = np.full(256, NUMBER)
_KIND_BY_FIRST_BYTE[list(b"nft")] = NULL, FALSE, TRUE
_KIND_BY_FIRST_BYTE[[QUOTE, OPEN_LIST, OPEN_OBJECT]] = STRING, COMPOSITE, COMPOSITE


@helper
def kind_at(text: Bytes, start: int) -> int:
    """Without telling instants from other strings, or empty lists from others."""
    return wide(_KIND_BY_FIRST_BYTE[byte_at(text, start)])


@helper
def read_value(text: Bytes, start: int, kind: int, seed: int, value: Record) -> tuple[int, int]:
    """Fill in `value`. Returns its hash and the position after it.

    For a list or an object, that is the position after its opening bracket.
    """
    major, minor = 0.0, 0
    if kind == STRING:
        digest, end = hash_string(text, start, seed)
        seconds, nanoseconds = read_instant(text, start + 1, end - 1)
        if nanoseconds != NO_INSTANT:
            kind, major, minor = INSTANT, float(seconds), nanoseconds
    else:
        end = start + 1 if kind in (EMPTY_LIST, COMPOSITE) else end_of_value(text, start)
        if kind == NUMBER:
            major, minor = read_number(text, start, end)
        # Adding 0.0 turns -0.0 into 0.0, so that equal numbers have the same bits.
        bits = wide(np.float64(major + 0.0).view(np.int64))
        digest = extended(mix(seed ^ bits) + minor, kind)
    value.major, value.start, value.minor, value.kind = major, start, minor, kind
    return digest, end


@helper
def compare_magnitudes(value: Record, other: Record) -> int:
    if value.major != other.major:
        return -1 if value.major < other.major else 1
    return wide(value.minor) - wide(other.minor)


@helper
def compare(text: Bytes, value: Record, other_text: Bytes, other: Record) -> int:
    """Below 0 if the first comes earlier, and 0 if they are equal.

    1 equals 1.0. Two spellings of one instant differ, and are neighbours.
    """
    order = wide(value.kind) - wide(other.kind) or compare_magnitudes(value, other)
    if order == 0 and value.kind in (INSTANT, STRING):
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


@trusting
@bare_kernel
def _read_members(text: Bytes, values: Array, hashes: Longs, seed: int) -> None:
    end = 0
    for member in range(len(values)):
        start = end + 1
        hashes[member], end = read_value(text, start, kind_at(text, start), seed, values[member])


@helper
def is_empty_list(text: Bytes, start: int) -> bool:
    return byte_at(text, start) == OPEN_LIST and byte_at(text, start + 1) == CLOSE_LIST
