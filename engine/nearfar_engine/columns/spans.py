"""Copying many pieces of one text into another."""

import numpy as np

from nearfar_engine.arrays import Bytes, Longs
from nearfar_engine.columns.json_text import CLOSE_LIST, COMMA, OPEN_LIST, byte_at, end_of_value
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.jit import bare_kernel, helper, kernel


@helper
def copy_span(source: Bytes, start: int, end: int, target: Bytes, position: int) -> int:
    """Returns the position after the copy. Within one text, it can copy only towards the front."""
    piece, room = source[start:end], target[position:]
    for at in range(len(piece)):
        room[at] = piece[at]
    return position + len(piece)


@bare_kernel
def copy_spans(source: Bytes, starts: Longs, ends: Longs, target: Bytes, positions: Longs) -> None:
    """Copy each `source[starts[i]:ends[i]]` to `target`, from `positions[i]` on."""
    for span in range(len(starts)):
        copy_span(source, starts[span], ends[span], target, positions[span])


@kernel
def regroup_lists(text: Bytes, count: int, picks: Longs, offsets: Longs) -> tuple[Bytes, Longs]:
    """New JSON lists, and where each starts, made of the members of old ones.

    `text` is one list after another, with `count` members in all. The new list i has the members
    with the numbers `picks[offsets[i]:offsets[i + 1]]`, and no member is picked twice.
    """
    starts, ends, at = np.empty(count, np.int64), np.empty(count, np.int64), wide(0)
    for member in range(count):
        while byte_at(text, at) in (OPEN_LIST, COMMA, CLOSE_LIST):
            at += 1
        starts[member], at = at, end_of_value(text, at)
        ends[member] = at

    lists, bounds = np.empty(len(text) + 2 * len(offsets), np.uint8), np.zeros_like(offsets)
    for row in range(len(offsets) - 1):
        at = bounds[row] + 1
        for member in picks[offsets[row] : offsets[row + 1]]:
            at = copy_span(text, starts[member], ends[member], lists, at) + 1
            lists[at - 1] = COMMA
        bounds[row + 1] = max(at, bounds[row] + 2)
        lists[bounds[row]], lists[bounds[row + 1] - 1] = OPEN_LIST, CLOSE_LIST
    return lists[: bounds[-1]].copy(), bounds
