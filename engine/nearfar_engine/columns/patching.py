"""Reading, setting and removing named values in many JSON objects, without parsing the rest.

A name such as `shop.city` leads through nested objects. An object is *irregular* for a name if that
could lead along two ways, or if anything but an object is in its way. Such objects are flagged, and
left to the caller.
"""

import numpy as np

from nearfar_engine.arrays import Bytes, Longs, Mask
from nearfar_engine.columns.json_text import (
    CLOSE_LIST,
    CLOSE_OBJECT,
    COMMA,
    DOT,
    END,
    OPEN_LIST,
    OPEN_OBJECT,
    QUOTE,
    ZERO,
    byte_at,
    end_of_value,
    next_byte,
)
from nearfar_engine.columns.spans import copy_span
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.jit import helper, kernel, subroutine

Span = tuple[int, int]

MOST_NAMES = 32
"""Each name takes a pass over the object, so one with a longer patch counts as irregular too."""

_IRREGULAR = -1
_NESTING = np.array(list(b'":{"'), np.uint8)
"""What a dot in a name becomes when its object has to be created."""


@kernel
def values_or_zeros(text: Bytes, offsets: Longs, name: Bytes, is_irregular: Mask) -> Bytes:
    """A JSON list with each object's value for a name, which is a JSON string, or else with 0.

    Object i is `text[offsets[i]:offsets[i + 1]]`. There is at least one, and none is blank.
    """
    values, end = np.empty(len(text) + 1, np.uint8), wide(1)
    for row in range(len(offsets) - 1):
        member, value, _ = _locate(text, offsets[row], name, (wide(1), len(name) - 1))
        is_irregular[row] |= member == _IRREGULAR
        if value > member:
            end = copy_span(text, value, end_of_value(text, value), values, end)
        else:
            values[end], end = ZERO, end + 1
        values[end], end = COMMA, end + 1
    values[0], values[end - 1] = OPEN_LIST, CLOSE_LIST
    return values[:end]


@kernel
def patch_objects(
    text: Bytes, offsets: Longs, patches: Bytes, starts: Longs, is_irregular: Mask
) -> tuple[Bytes, Longs]:
    """The objects after their patches, and their offsets. A blank text counts as `{}`.

    The patch of object i starts at `starts[i]` in `patches`, and is followed by a comma. It is an
    object of values to set, where names with fewer dots go first, or a list of names to remove.
    """
    room = len(text)
    for start in starts:
        end = end_of_value(patches, start)
        room += end - start + len(_NESTING) * _dots(patches, (start, end))
    patched, bounds = np.empty(room + 2 * len(starts), np.uint8), np.zeros_like(offsets)
    for row in range(len(starts)):
        own = patched[bounds[row] :]
        own[0], own[1] = OPEN_OBJECT, CLOSE_OBJECT
        size = max(copy_span(text, offsets[row], offsets[row + 1], own, 0), 2)
        if byte_at(patches, starts[row]) == OPEN_LIST:
            size = _remove_all(own, size, patches, starts[row])
        else:
            size = _set_all(own, size, patches, starts[row])
        if size == _IRREGULAR:
            own[0], own[1], size, is_irregular[row] = OPEN_OBJECT, CLOSE_OBJECT, 2, True
        bounds[row + 1] = bounds[row] + size
    return patched[: bounds[-1]], bounds


@helper
def _remove_all(text: Bytes, size: int, patches: Bytes, start: int) -> int:
    """Change the object in the first `size` bytes of `text`, and return its new size."""
    at, count = start + 1, 0
    while byte_at(patches, at) == QUOTE:
        name, count = _string_at(patches, at), count + 1
        member, value, _ = _locate(text, wide(0), patches, name)
        if member == _IRREGULAR or count > MOST_NAMES:
            return _IRREGULAR
        if value > member:
            end = end_of_value(text, value)
            if byte_at(text, end) == COMMA:
                end += 1
            elif byte_at(text, member - 1) == COMMA:
                member -= 1
            size = copy_span(text, end, size, text, member)
        at = _next_member(patches, name[1] + 1)
    return size


@helper
def _set_all(text: Bytes, size: int, patches: Bytes, start: int) -> int:
    """Change the object in the first `size` bytes of `text`, and return its new size."""
    dots = most_dots = count = wide(0)
    while dots <= most_dots:
        at = start + 1
        while byte_at(patches, at) == QUOTE and size != _IRREGULAR:
            name = _string_at(patches, at)
            given = name[1] + 2, end_of_value(patches, name[1] + 2)
            most_dots = max(most_dots, _dots(patches, name))
            if _dots(patches, name) == dots:
                count += 1
                size = _set(text, size, patches, name, given) if count <= MOST_NAMES else _IRREGULAR
            at = _next_member(patches, given[1])
        dots += 1
    return size


@helper
def _set(text: Bytes, size: int, patches: Bytes, name: Span, given: Span) -> int:
    member, value, rest = _locate(text, wide(0), patches, name)
    if member == _IRREGULAR:
        return _IRREGULAR
    if value > member:
        size = _move_end(text, end_of_value(text, value), size, value + given[1] - given[0])
        copy_span(patches, given[0], given[1], text, value)
        return size

    depth, needs_comma = _dots(patches, (rest, name[1])), byte_at(text, member - 1) != OPEN_OBJECT
    end = member + needs_comma + 1 + given[1] - rest + len(_NESTING) * depth
    size = _move_end(text, member, size, end)
    text[member], text[member + needs_comma], at = COMMA, QUOTE, member + needs_comma + 1
    for position in range(rest, given[1]):
        if position < name[1] and byte_at(patches, position) == DOT:
            for byte in _NESTING:
                text[at], at = byte, at + 1
        else:
            text[at], at = patches[position], at + 1
    text[at:end] = CLOSE_OBJECT
    return size


@subroutine
def _locate(text: Bytes, start: int, names: Bytes, name: Span) -> tuple[int, int, int]:
    """Where a name's member starts, where its value does, and where the rest of the name does.

    If there is no such member, the first two are both where it would be inserted: at the closing
    brace of the innermost object that the name leads to. For an irregular object they are -1.
    """
    rest = name[0]
    while True:
        at, member, ways = start + 1, wide(0), 0
        while byte_at(text, at) == QUOTE:
            key = _string_at(text, at)
            if _leads_on(text, key, names, (rest, name[1])):
                member, ways = at, ways + 1
            at = _next_member(text, end_of_value(text, key[1] + 2))
        if ways == 0:
            return at, at, rest
        key = _string_at(text, member)
        start, rest = key[1] + 2, rest + key[1] - key[0] + 1
        if ways == 1 and rest > name[1]:
            return member, start, rest
        if ways > 1 or byte_at(text, start) != OPEN_OBJECT:
            return _IRREGULAR, _IRREGULAR, rest


@helper
def _leads_on(text: Bytes, key: Span, names: Bytes, name: Span) -> bool:
    """Whether a key is the whole name, or the name up to one of its dots."""
    after = name[0] + key[1] - key[0]
    if after > name[1] or (after < name[1] and byte_at(names, after) != DOT):
        return False
    at = 0
    while name[0] + at < after and byte_at(text, key[0] + at) == byte_at(names, name[0] + at):
        at += 1
    return name[0] + at == after


@helper
def _string_at(text: Bytes, start: int) -> Span:
    """What lies between its quotes."""
    byte, at = next_byte(text, start + 1)
    while byte != END:
        byte, at = next_byte(text, at)
    return start + 1, at - 1


@helper
def _next_member(text: Bytes, end: int) -> int:
    """After the member that ends at `end`, the start of another, or else the closing bracket."""
    return end + (byte_at(text, end) == COMMA)


@helper
def _dots(text: Bytes, span: Span) -> int:
    count = wide(0)
    for at in range(span[0], span[1]):
        count += byte_at(text, at) == DOT
    return count


@helper
def _move_end(text: Bytes, start: int, size: int, position: int) -> int:
    """Move the bytes from `start` up to `size` to another position, and return the new size."""
    if position <= start:
        return copy_span(text, start, size, text, position)
    for at in range(size - 1, start - 1, -1):
        text[at + position - start] = text[at]
    return size + position - start
