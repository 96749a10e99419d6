"""Hashes of bytes, and hash tables with linear probing over entries that are numbered from 0.

A slot holds an entry's number plus one, or 0 if it is empty. Its spare bits hold a *tag*, a piece
of the hash, so that a search seldom has to read an entry that is not its own. A hash has to go
through `mix` before it is used with a table.
"""

import secrets

import numpy as np

from nearfar_engine.arrays import Ints, Longs
from nearfar_engine.kernels.bits import bit_length, wide
from nearfar_engine.kernels.jit import bare_kernel, helper
from nearfar_engine.kernels.lanes import element

SEED = secrets.randbits(62)
"""The hash of no bytes. Each process has its own, so nobody can prepare keys that collide.
Kernels take it as an argument, since a global would be frozen in their cached code."""


@helper
def extended(digest: int, byte: int) -> int:
    """The hash of some bytes and one more."""
    bits = np.uint64(digest ^ byte) * np.uint64(0x9E3779B97F4A7C15)
    return wide(bits ^ bits >> np.uint64(32))


@helper
def first_slot(slots: Ints, digest: int) -> int:
    """Scaling 32 bits of the hash to the table's size is faster than a remainder."""
    return (digest & 0xFFFFFFFF) * len(slots) >> 32


@helper
def probe(slots: Ints, digest: int, slot: int) -> tuple[int, int]:
    """From a slot on, the next entry that may have this hash, and the slot after it.

    If there is none, that is -1 and the empty slot at which the search ended.
    """
    number_bits = _number_bits(slots)
    while element(slots, slot):
        held, slot = wide(element(slots, slot)), slot + 1 if slot + 1 < len(slots) else 0
        if held & ~number_bits == _tag(slots, digest):
            return (held & number_bits) - 1, slot
    return -1, slot


@helper
def occupy(slots: Ints, slot: int, digest: int, entry: int) -> None:
    slots[slot] = _tag(slots, digest) | entry + 1


@helper
def _number_bits(slots: Ints) -> int:
    """A mask of the low bits that can hold any entry's number."""
    return (1 << wide(bit_length(len(slots)))) - 1


@helper
def _tag(slots: Ints, digest: int) -> int:
    return digest >> 32 & 0x7FFFFFFF & ~_number_bits(slots)


def empty_slots(entries: int) -> Ints:
    return np.zeros(entries + entries // 2 + 1, np.int32)


def slots_for(hashes: Longs) -> Ints:
    """Among entries with the same hash, probing meets the last one first."""
    _fill(slots := empty_slots(len(hashes)), hashes)
    return slots


@bare_kernel
def _fill(slots: Ints, hashes: Longs) -> None:
    for entry in range(len(hashes) - 1, -1, -1):
        other, slot = probe(slots, hashes[entry], first_slot(slots, hashes[entry]))
        while other >= 0:
            other, slot = probe(slots, hashes[entry], slot)
        occupy(slots, slot, hashes[entry], entry)
