"""Applying events, which add and remove tokens, to sets whose tokens have times."""

from heapq import heappop, heappush

import numpy as np

from nearfar_engine.arrays import Doubles, Longs, Mask
from nearfar_engine.kernels.bits import bit_length, mix, wide
from nearfar_engine.kernels.jit import allocating, helper, kernel

REMOVED = -np.inf
"""The time of an event that removes its token."""

_NONE = -1


@kernel
def apply_events(
    tokens: Longs, times: Doubles, sets: Longs, events: Longs, most: int, expiry: float
) -> tuple[Longs, Longs]:
    """The records that each set has after its events, oldest first, and each set's offset in those.

    A record is a token and a time. Set i has the records from `sets[i]` to `sets[i + 1]`, which are
    distinct tokens, oldest first. Its events are those from `events[i]` to `events[i + 1]`, and
    apply in turn. Of two records with the same time, the one that came first is the older.

    A set keeps its newest `most` tokens, and none from before `expiry`. An event displaces a record
    only if its time is later, so that applying it again changes nothing.
    """
    kept, offsets = np.empty(len(tokens), np.int64), np.zeros(len(sets), np.int64)
    is_held, table = np.zeros(len(tokens), np.bool_), np.empty(0, np.int64)
    added = [(0.0, 0)]
    for row in range(len(sets) - 1):
        first, end = max(sets[row], sets[row + 1] - most), sets[row + 1]
        size = end - first
        width = 2 << wide(bit_length(size + events[row + 1] - events[row]))
        if width > len(table):
            table = np.empty(width, np.int64)
        slots = table[:width]
        slots[:] = _NONE
        for record in range(first, end):
            slots[_slot_of(slots, tokens, record)], is_held[record] = record, True

        added.clear()
        for event in range(events[row], events[row + 1]):
            slot = _slot_of(slots, tokens, event)
            rival = slots[slot] if slots[slot] != _NONE and is_held[slots[slot]] else _NONE
            is_removal = times[event] == REMOVED
            if rival == _NONE and size == most and not is_removal:
                first, rival = _oldest(times, is_held, first, end, added)
            if rival != _NONE:
                if times[event] <= times[rival] and not is_removal:
                    continue
                is_held[rival], size = False, size - 1
            if not is_removal:
                slots[slot], is_held[event], size = event, True, size + 1
                heappush(added, (times[event], event))

        count = offsets[row]
        while first < end or added:
            if first == end or (len(added) > 0 and added[0][0] < times[first]):
                _, record = heappop(added)
            else:
                record, first = first, first + 1
            if is_held[record] and times[record] >= expiry:
                kept[count], count = record, count + 1
        offsets[row + 1] = count
    return kept[: offsets[-1]], offsets


@helper
def _slot_of(slots: Longs, tokens: Longs, record: int) -> int:
    """The slot of a record's token in a hash table of records, or the free one where it belongs."""
    slot = mix(tokens[record]) & len(slots) - 1
    while slots[slot] != _NONE and tokens[slots[slot]] != tokens[record]:
        slot = slot + 1 & len(slots) - 1
    return slot


@allocating
def _oldest(
    times: Doubles, is_held: Mask, first: int, end: int, added: list[tuple[float, int]]
) -> tuple[int, int]:
    """The new `first`, and the oldest record that is held: one up to `end`, or in the heap."""
    while first < end and not is_held[first]:
        first += 1
    while added and not is_held[added[0][1]]:
        heappop(added)
    is_added = first == end or (len(added) > 0 and added[0][0] < times[first])
    return first, added[0][1] if is_added else first
