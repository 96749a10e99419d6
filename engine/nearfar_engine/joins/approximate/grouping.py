"""Grouping rows by some of their hash values."""

import numpy as np

from nearfar_engine.arrays import Ints, Longs
from nearfar_engine.kernels.bits import mix
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import element, prefetch

_AHEAD = 32


@kernel
def split(values: Ints, members: Ints, hashes: Longs) -> tuple[Ints, Longs]:
    """The members that share a bucket with another, bucket by bucket, and the buckets' bounds."""
    size, most = 2, 1 << 17 if len(hashes) == 1 else 1 << 62
    while size <= 2 * len(members) and size < most:
        size *= 2
    table, scratch = np.full(size, -1, np.int32), np.empty((3, len(members)), np.int32)
    grouped, bounds = np.empty(len(members), np.int32), np.empty(len(members) // 2 + 1, np.int64)
    bounds[0] = 0
    used = _fill_buckets(values, members, hashes, table, scratch, grouped, bounds)
    return grouped[: bounds[used]], bounds[: used + 1]


@helper
def _fill_buckets(
    values: Ints,
    members: Ints,
    hashes: Longs,
    table: Ints,
    scratch: Ints,
    grouped: Ints,
    bounds: Longs,
) -> int:
    buckets, keys, counts = scratch[0], scratch[1], scratch[2]
    words, first, known, used = values.shape[1], hashes[0] >> 1 if len(hashes) else 0, 0, 0
    for slot in range(len(members)):
        prefetch(values, element(members, min(slot + _AHEAD, len(members) - 1)) * words + first)
        key = 0
        for position in hashes:
            both = element(values, members[slot] * words + (position >> 1))
            key = mix(key + (both >> 16 * (position & 1) & 0xFFFF))
        buckets[slot] = key
    for slot in range(len(members)):
        key = buckets[slot]
        at = np.uint32(key & len(table) - 1)
        while table[at] >= 0 and element(keys, table[at]) != key:
            at = np.uint32(at + 1 & len(table) - 1)
        if table[at] < 0:
            table[at], keys[known], counts[known] = known, key, 0
            known += 1
        buckets[slot] = table[at]
        counts[np.uint32(table[at])] += 1
    # Each count becomes the slot of the bucket's next member. Singletons go to unread slots.
    for bucket in range(known):
        is_shared = counts[bucket] > 1
        if is_shared:
            bounds[used + 1] = bounds[used] + counts[bucket]
        counts[bucket] = bounds[used] if is_shared else len(members) - 1
        used += is_shared
    for slot in range(len(members)):
        own = np.uint32(buckets[slot])
        grouped[np.uint32(counts[own])] = members[slot]
        counts[own] += 1
    return used
