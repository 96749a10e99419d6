"""Hashes of bytes, and hash tables with linear probing over entries that are numbered from 0.

A slot holds an entry's number plus one, or 0 if it is empty. The entries are kept elsewhere.
"""

import secrets

import numpy as np

from nearfar_engine.arrays import Ints, Longs
from nearfar_engine.kernels.bits import mix, wide
from nearfar_engine.kernels.jit import bare_kernel, helper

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
    return (mix(digest) & 0xFFFFFFFF) * len(slots) >> 32


@helper
def next_slot(slots: Ints, slot: int) -> int:
    return slot + 1 if slot + 1 < len(slots) else 0


def empty_slots(entries: int) -> Ints:
    return np.zeros(entries + entries // 2 + 1, np.int32)


def slots_for(hashes: Longs) -> Ints:
    """Among entries with the same hash, probing meets the last one first."""
    _fill(slots := empty_slots(len(hashes)), hashes)
    return slots


@bare_kernel
def _fill(slots: Ints, hashes: Longs) -> None:
    for entry in range(len(hashes) - 1, -1, -1):
        slot = first_slot(slots, hashes[entry])
        while slots[slot]:
            slot = next_slot(slots, slot)
        slots[slot] = entry + 1
