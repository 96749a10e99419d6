"""One repetition of CPSJoin or of MinHash LSH: random buckets, within which rows are compared.

Both follow the implementation section of chapter 6 in Sivertsen, "Similarity Problems in High
Dimensions".
"""

import math
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Ints, Longs
from nearfar_engine.joins.approximate.grouping import split
from nearfar_engine.joins.approximate.minhash import HASHES, Embedding, apart
from nearfar_engine.joins.compare.bit_slices import WORDS
from nearfar_engine.joins.compare.buckets import Buckets, between, combined, cost_of, within
from nearfar_engine.joins.compare.sketch_filter import SketchFilter
from nearfar_engine.kernels.bits import WORD, mix
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import prefetch
from nearfar_engine.task import Task

LIMIT, _BBIT_LIMIT = 2000, 4500
"""Buckets up to this size are compared outright. The thesis has 250, without SIMD."""
_EPSILON = 0.1
_DEEPEST = 48
_LEAST_COLLISION = 0.1
"""Below this, similar pairs may share none of the 128 values, so all sketches are compared."""
_AHEAD = 32
_SPLIT_COST = 15
"""Nanoseconds for each row and hash value."""


class Repetition(NamedTuple):
    buckets: Buckets
    success: float
    """At least the probability that a given pair at the threshold meets in a bucket."""
    cost: float
    """Of making the buckets."""


class _Branch(NamedTuple):
    members: Ints
    hashes: Longs
    """The one to split by; none for the root."""
    seed: int


def chosen_path(embedding: Embedding, rng: np.random.Generator, task: Task) -> Repetition:
    """The tree is grown level by level, so that threads share its branches.

    With b-bit sketches a tree is one branch of the root, so a join can stop closer to its recall.
    """
    rows, is_bbit = np.arange(len(embedding.sketches), dtype=np.int32), embedding.width > 1
    most = _BBIT_LIMIT if is_bbit else LIMIT
    if len(rows) <= most or embedding.collision < _LEAST_COLLISION:
        return Repetition(between(rows, rows), 1.0, 0.0)
    limit = embedding.distance_at((1 - _EPSILON) * embedding.collision)

    def grow(branch: _Branch) -> tuple[Buckets, list[_Branch]]:
        members, spans, forks = _grow(embedding, branch, limit, most)
        branches = [
            _Branch(members[start:stop], np.array([position]), seed)
            for start, stop, position, seed in forks.tolist()
        ]
        return Buckets(members, members, spans), branches

    seed, depth, cost = int(rng.integers(2**63)), 0, 0.0
    leaves, level = [], [_Branch(rows, np.array([seed % HASHES]), seed)]
    if not is_bbit:
        root, level = grow(_Branch(rows, np.zeros(0, np.int64), seed))
        leaves.append(root)
    while level and depth < _DEEPEST:
        cost += sum(2 * _SPLIT_COST * len(branch.members) for branch in level)
        grown = task.part(0).map(grow, level)
        leaves += [buckets for buckets, _ in grown]
        level, depth = [branch for _, branches in grown for branch in branches], depth + 1
    leaves += [between(branch.members, branch.members) for branch in level]
    success = _survival(embedding.collision, depth)
    if is_bbit:
        success = embedding.collision * _survival(embedding.collision, depth - 1)
    return Repetition(combined(leaves), success, cost)


def _survival(collision: float, depth: int) -> float:
    """A pair follows each branch with probability `collision`: a critical branching process."""
    success, fanout = 1.0, 1 / collision
    for _ in range(depth):
        lost = 1 - collision * success
        success = 1 - lost ** int(fanout) * (1 - fanout % 1 * (1 - lost))
    return success


def min_hash(embedding: Embedding, width: int, rng: np.random.Generator) -> Repetition:
    """Buckets by `width` hash values at once."""
    rows = np.arange(len(embedding.sketches), dtype=np.int32)
    members, bounds = split(embedding.values, rows, rng.choice(HASHES, width, replace=False))
    buckets, cost = (
        within(members, bounds[:-1], bounds[1:]),
        _SPLIT_COST * len(rows) * (1 + width / 3),
    )
    return Repetition(buckets, embedding.collision**width, cost)


def best_width(embedding: Embedding, sketch_filter: SketchFilter, rng: np.random.Generator) -> int:
    """The number of hash values a bucket at which finding a pair is cheapest."""
    best, least = 0, math.inf
    for width in range(HASHES // 4 if embedding.collision >= _LEAST_COLLISION else 1):
        trials = [min_hash(embedding, width, rng) for _ in range(2)]
        cost = sum(
            (one.cost + cost_of(one.buckets, sketch_filter.lowest, sketch_filter.cost_model))
            / one.success
            for one in trials
        )
        if cost < least:
            best, least = width, cost
        elif width > best + 1:
            break
    return best


@kernel
def _grow(
    embedding: Embedding, branch: _Branch, limit: float, most: int
) -> tuple[Ints, Longs, Longs]:
    """Split a branch. Gives members, the spans of its leaves, and [(start, stop, hash, seed)].

    Rows that are on average nearly similar to a large bucket are compared with all of it now, since
    splitting would only multiply their comparisons. The rest go into 1/λ branches, on average.
    """
    grouped, bounds = split(embedding.values, branch.members, branch.hashes)
    large, fanout = len(grouped) // most, 1 / embedding.collision
    members, bucket_sketch = (
        np.empty(2 * len(grouped), np.int32),
        np.empty(embedding.sketches.shape[1], np.int32),
    )
    spans = np.empty((len(bounds) + large, 4), np.int64)
    forks = np.empty((large * int(fanout + 1), 4), np.int64)
    for slot in range(len(grouped)):
        members[slot] = grouped[slot]
    free, leaves, branches = len(grouped), 0, 0
    for bucket in range(len(bounds) - 1):
        start, stop, seed = bounds[bucket], bounds[bucket + 1], mix(branch.seed + bucket)
        rest = 0
        if stop - start > most:
            _sketch_bucket(embedding, grouped[start:stop], seed, bucket_sketch)
            rest = _set_apart(embedding, grouped[start:stop], bucket_sketch, limit, members[free:])
        if rest <= most:
            spans[leaves], leaves = (start, stop, start, stop), leaves + 1
            continue
        central, end = free + rest, free + stop - start
        further = (free, central) if central < end else (start, stop)
        if central < end:
            spans[leaves], spans[leaves + 1] = (
                (start, stop, central, end),
                (central, end, free, central),
            )
            free, leaves = end, leaves + 2
        random_bits = mix(seed - 1) & 0x7FFFFFFFFFFF
        for fork in range(int(fanout + (random_bits >> 16) / 2**31)):
            # An odd stride makes the hashes distinct.
            position = (random_bits + fork * (random_bits >> 8 | 1)) % HASHES
            forks[branches], branches = (*further, position, mix(seed - 2 - fork)), branches + 1
    return members[:free], spans[:leaves], forks[:branches]


@helper
def _sketch_bucket(embedding: Embedding, members: Ints, seed: int, bucket_sketch: Ints) -> None:
    """A bucket's own sketch takes each position from a random member."""
    sketches, width = embedding.sketches, embedding.width
    for word in range(len(bucket_sketch)):
        bucket_sketch[word] = 0
        for bit in range(0, WORD, width):
            donor = (mix(seed + word * WORD + bit) & 0x7FFFFFFF) * len(members) >> 31
            bucket_sketch[word] |= sketches[members[donor], word] & (1 << width) - 1 << bit


@helper
def _set_apart(
    embedding: Embedding, members: Ints, bucket_sketch: Ints, limit: float, into: Ints
) -> int:
    """Copy the members that are not near the bucket, and give their number; the others follow."""
    sketches, rest, last = embedding.sketches, 0, len(members) - 1
    for slot in range(len(members)):
        prefetch(sketches, members[min(slot + _AHEAD, last)] * len(bucket_sketch))
        is_far = apart(embedding, bucket_sketch, sketches[members[slot]], WORDS) >= limit
        into[rest if is_far else last - slot + rest] = members[slot]
        rest += is_far
    for low in range(rest, (rest + last + 1) // 2):
        into[low], into[rest + last - low] = into[rest + last - low], into[low]
    return rest
