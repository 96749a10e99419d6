"""From one JSON object a row to *entries*: pairs of a node and a distinct (column, value).

A column is known by the 64-bit hash of its path, such as `shop.city`. So a nested key and a key
with a dot in its name share a column. Each member of a list is an entry of the list's column. Lists
in a list are not looked into.

A *node* is a row or an *element*, which is an object somewhere inside a list. Elements are numbered
after the rows, and each has a parent node. An entry belongs to the innermost node around it.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Bytes, Ints, Longs, Record
from nearfar_engine.columns.hashing import SEED, empty_slots, extended, first_slot, occupy, probe
from nearfar_engine.columns.json_text import (
    CLOSE_LIST,
    CLOSE_OBJECT,
    COMMA,
    DOT,
    OPEN_LIST,
    OPEN_OBJECT,
    byte_at,
    hash_string,
)
from nearfar_engine.columns.values import (
    EMPTY_LIST,
    INSTANT,
    LIST,
    OBJECT,
    STRING,
    VALUE,
    compare,
    read_value,
)
from nearfar_engine.kernels.bits import mix, wide
from nearfar_engine.kernels.jit import bare_kernel, helper

_DEEPEST = 256
"""orjson writes nothing that is nested more deeply."""
_OPEN = np.dtype(  # A list or an object whose end has not been reached.
    [
        ("start", np.int64),
        ("path", np.int64),
        ("prefix", np.int64),  # for an object, the hash that its keys extend
        ("node", np.int64),  # of its members
        ("digest", np.int64),  # of its members so far
        ("is_list", np.bool_),
        ("has_text", np.bool_),
    ],
    align=True,
)


class Distinct(NamedTuple):
    """The distinct values of all columns, in the order in which they were met."""

    values: Array
    paths: Longs
    hashes: Longs
    """Of the path and the value together."""
    last_nodes: Ints


class Entries(NamedTuple):
    """In the order of the rows. A node has each distinct value at most once."""

    nodes: Ints
    distinct: Ints


def shred(text: Bytes, offsets: Longs) -> tuple[Distinct, Entries, Ints]:
    """Row i is `text[offsets[i]:offsets[i + 1]]`, and may be empty. Also gives the parents."""
    most = most_entries(text) + 1
    distinct = Distinct(*(np.empty(most, kind) for kind in (VALUE, np.int64, np.int64, np.int32)))
    entries = Entries(np.empty(most, np.int32), np.empty(most, np.int32))
    parents, stack = np.empty(most, np.int32), np.zeros(_DEEPEST, _OPEN)
    known, count, elements = _shred(
        text, offsets, SEED, empty_slots(most), stack, distinct, entries, parents
    )
    return (
        Distinct._make(array[:known] for array in distinct),
        Entries._make(array[:count] for array in entries),
        parents[:elements].copy(),
    )


@bare_kernel
def most_entries(text: Bytes) -> int:
    """Every value follows a comma, or is the first of its list or object."""
    count = 0
    for at in range(len(text)):
        count += (text[at] == COMMA) | (text[at] == OPEN_LIST) | (text[at] == OPEN_OBJECT)
    return count


@bare_kernel
def _shred(
    text: Bytes,
    offsets: Longs,
    seed: int,
    slots: Ints,
    stack: Array,
    distinct: Distinct,
    entries: Entries,
    parents: Ints,
) -> tuple[int, int, int]:
    """Returns the numbers of distinct values, of entries and of elements."""
    rows, known, count, elements = len(offsets) - 1, wide(0), 0, 0
    for row in range(rows):
        at, depth, stack[0].prefix, stack[0].node = offsets[row] + 1, 0, seed, row
        while at < offsets[row + 1] - 1:
            at += byte_at(text, at) == COMMA
            inner, value = stack[depth], distinct.values[known]
            path, node, is_entry = inner.path, inner.node, True
            if byte_at(text, at) in (CLOSE_LIST, CLOSE_OBJECT):
                digest, at, depth = _close(inner, at, value), at + 1, depth - 1
                # A list is an entry itself, so that `[null]` exists and `[5]` is not the number 5.
                # One with plain text needs none, and its column may then stay dense.
                is_entry = not (inner.is_list and inner.has_text)
            else:
                if not inner.is_list:
                    path, colon = hash_string(text, at, inner.prefix)
                    at = colon + 1
                is_object = byte_at(text, at) == OPEN_OBJECT
                if is_object and (inner.is_list or node >= rows):
                    parents[elements], node, elements = node, rows + elements, elements + 1
                if is_object or (byte_at(text, at) == OPEN_LIST and not inner.is_list):
                    _open(stack[depth + 1], at, path, node, not is_object)
                    at, depth = at + 1, depth + 1
                    continue
                digest, at = read_value(text, at, seed, value)
                inner.has_text |= value.kind in (INSTANT, STRING)
            _add_member(stack[depth], path, digest)
            if is_entry:
                distinct.paths[known] = path
                distinct.hashes[known] = hash_in_column(path, 0 if value.kind == LIST else digest)
                number = _interned(text, slots, distinct, known)
                if number == known or distinct.last_nodes[number] != node:
                    entries.nodes[count], entries.distinct[count] = node, number
                    distinct.last_nodes[number], count = node, count + 1
                known += number == known
    return known, count, elements


@helper
def _open(opened: Record, start: int, path: int, node: int, is_list: bool) -> None:
    opened.start, opened.path, opened.prefix = start, path, extended(path, wide(DOT))
    opened.node, opened.digest, opened.is_list, opened.has_text = node, 0, is_list, False


@helper
def _add_member(holder: Record, path: int, digest: int) -> None:
    """The order of a list's members changes its hash, and that of an object's keys does not."""
    member = hash_in_column(path, digest)
    holder.digest = (mix(holder.digest) if holder.is_list else holder.digest) + member


@helper
def _close(closed: Record, end: int, value: Record) -> int:
    """Fill in `value`, and return the hash of the content."""
    digest = extended(closed.digest, 1 + wide(closed.is_list))
    value.start = closed.start
    if closed.is_list:
        value.major, value.minor = 0.0, 0
        value.kind = EMPTY_LIST if end == closed.start + 1 else LIST
    else:
        value.major, value.minor, value.kind = float(digest >> 11), digest & 0x7FF, OBJECT
    return digest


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
