"""From one JSON object a row to *entries*: pairs of a row and a distinct (column, value).

A column is known by the 64-bit hash of its path, such as `shop.city`. So a nested key and a key
with a dot in its name share a column. Each member of a list is an entry of the list's column, and
objects in a list are read like nested ones. Lists in a list are not looked into.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Bytes, Ints, Longs
from nearfar_engine.columns.hashing import SEED, empty_slots, extended, first_slot, occupy, probe
from nearfar_engine.columns.json_text import (
    CLOSE_LIST,
    CLOSE_OBJECT,
    COMMA,
    DOT,
    OPEN_LIST,
    OPEN_OBJECT,
    byte_at,
    end_of_value,
    hash_string,
)
from nearfar_engine.columns.values import (
    EMPTY_LIST,
    STRING,
    VALUE,
    compare,
    is_empty_list,
    kind_at,
    read_value,
)
from nearfar_engine.kernels.bits import mix, wide
from nearfar_engine.kernels.jit import bare_kernel, helper, kernel

_DEEPEST = 256
"""orjson writes nothing that is nested more deeply."""


class Distinct(NamedTuple):
    """The distinct values of all columns, in the order in which they were met."""

    values: Array
    paths: Longs
    hashes: Longs
    """Of the path and the value together."""
    last_rows: Ints


class Entries(NamedTuple):
    """In the order of the rows. A row has each distinct value at most once."""

    rows: Ints
    distinct: Ints


def shred(text: Bytes, offsets: Longs) -> tuple[Distinct, Entries]:
    """Row i is `text[offsets[i]:offsets[i + 1]]`, and may be empty."""
    most = _most_entries(text) + 1
    distinct = Distinct(*(np.empty(most, kind) for kind in (VALUE, np.int64, np.int64, np.int32)))
    entries = Entries(np.empty(most, np.int32), np.empty(most, np.int32))
    known, count = _shred(text, offsets, SEED, empty_slots(most), distinct, entries)
    return (
        Distinct._make(array[:known] for array in distinct),
        Entries._make(array[:count] for array in entries),
    )


@bare_kernel
def _most_entries(text: Bytes) -> int:
    """Every value follows a comma, or is the first of its list or object."""
    count = 0
    for at in range(len(text)):
        count += (text[at] == COMMA) | (text[at] == OPEN_LIST) | (text[at] == OPEN_OBJECT)
    return count


@kernel
def _shred(
    text: Bytes, offsets: Longs, seed: int, slots: Ints, distinct: Distinct, entries: Entries
) -> tuple[int, int]:
    """Returns the numbers of distinct values and of entries."""
    # For each list or object that is open: the hash of its path, and which of the two it is.
    paths, is_list = np.full(_DEEPEST, seed), np.zeros(_DEEPEST, np.bool_)
    known, count = wide(0), 0
    for row in range(len(offsets) - 1):
        at, depth = offsets[row] + 1, 0
        while at < offsets[row + 1]:
            if byte_at(text, at) in (COMMA, CLOSE_LIST, CLOSE_OBJECT):
                at, depth = at + 1, depth - (byte_at(text, at) != COMMA)
                continue
            path, start, is_member = paths[depth], at, is_list[depth]
            if not is_member:
                path, colon = hash_string(text, at, path)
                start = colon + 1
            kind = (
                EMPTY_LIST if is_empty_list(text, start) and not is_member else kind_at(text, start)
            )
            digest, at = read_value(text, start, kind, seed, distinct.values[known])
            if byte_at(text, start) == OPEN_OBJECT:
                depth += 1
                paths[depth], is_list[depth] = extended(path, wide(DOT)), False
            elif byte_at(text, start) == OPEN_LIST and is_member:
                at = end_of_value(text, start)
            elif byte_at(text, start) == OPEN_LIST:
                depth += 1
                paths[depth], is_list[depth] = path, True
                # A list is an entry itself, so that `[null]` exists and `[5]` is not the number 5.
                # One that starts with a string needs none, and its column may then stay dense.
                if kind_at(text, at) == STRING:
                    continue
            distinct.paths[known], distinct.hashes[known] = path, hash_in_column(path, digest)
            number = _interned(text, slots, distinct, known)
            if number == known or distinct.last_rows[number] != row:
                entries.rows[count], entries.distinct[count] = row, number
                distinct.last_rows[number], count = row, count + 1
            known += number == known
    return known, count


@helper
def hash_in_column(path: int, digest: int) -> int:
    return mix(extended(path, wide(0)) + digest)


@helper
def _interned(text: Bytes, slots: Ints, distinct: Distinct, new: int) -> int:
    """The number of the distinct value that equals number `new`, which is added if none does."""
    values, digest = distinct.values, distinct.hashes[new]
    old, slot = probe(slots, digest, first_slot(slots, digest))
    while old >= 0:
        if distinct.hashes[old] == digest and compare(text, values[old], text, values[new]) == 0:
            return old
        old, slot = probe(slots, digest, slot)
    occupy(slots, slot, digest, new)
    return new
