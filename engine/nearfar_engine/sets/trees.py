"""One repetition of CPSJoin or of MinHash LSH: random buckets, within which rows are compared.

Both follow the implementation section of chapter 6 in Sivertsen, "Similarity Problems in High
Dimensions".
"""

import math
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Ints, Longs, Mask
from nearfar_engine.kernels.bits import WORD, bits_apart, mix
from nearfar_engine.kernels.jit import bare_kernel, kernel
from nearfar_engine.kernels.lanes import element, prefetch
from nearfar_engine.sets.nodes import Nodes, Screen, between, combined, cost_of, within
from nearfar_engine.sets.sketches import HASHES, Embedding
from nearfar_engine.task import Task

LIMIT = 2000
"""Nodes up to this size are compared outright. The thesis has 250, without SIMD."""
_EPSILON = 0.1
_DEEPEST = 48
_LEAST_COLLISION = 0.1
"""Below this, similar pairs may share none of the 128 values, so all sketches are compared."""
_AHEAD = 32
_SPLIT_COST = 15
"""Nanoseconds for each row and hash value."""


class Repetition(NamedTuple):
    nodes: Nodes
    success: float
    """At least the probability that a given pair at the threshold meets in a node."""
    cost: float
    """Of making the nodes."""


class _Branch(NamedTuple):
    members: Ints
    hashes: Longs
    seed: int


def chosen_path(embedding: Embedding, task: Task, rng: np.random.Generator) -> Repetition:
    """The tree is grown level by level, so that threads share its branches."""
    rows = np.arange(len(embedding.sketches), dtype=np.int32)
    if len(rows) <= LIMIT or embedding.collision < _LEAST_COLLISION:
        return Repetition(between(rows, rows), 1.0, 0.0)
    leaves, level = _visit(embedding, rows, rng)
    success, cost, fanout = 1.0, 0.0, 1 / embedding.collision
    for _ in range(_DEEPEST):
        if not level:
            break
        cost += sum(2 * _SPLIT_COST * len(branch.members) for branch in level)
        grown = task.part(0).map(lambda branch: _grow(embedding, branch), level)
        leaves += [nodes for ended, _ in grown for nodes in ended]
        level = [branch for _, branches in grown for branch in branches]
        # A pair follows each branch with probability `collision`: a critical branching process.
        lost = 1 - embedding.collision * success
        success = 1 - lost ** int(fanout) * (1 - fanout % 1 * (1 - lost))
    leaves += [between(branch.members, branch.members) for branch in level]
    return Repetition(combined(leaves), success, cost)


def _grow(embedding: Embedding, branch: _Branch) -> tuple[list[Nodes], list[_Branch]]:
    members, bounds = _split(embedding.values, branch.members, branch.hashes)
    small, rng = np.diff(bounds) <= LIMIT, np.random.default_rng(branch.seed)
    leaves, branches = [within(members, bounds[:-1][small], bounds[1:][small])], []
    for bucket in np.flatnonzero(~small):
        ended, further = _visit(embedding, members[bounds[bucket] : bounds[bucket + 1]], rng)
        leaves += ended
        branches += further
    return leaves, branches


def _visit(
    embedding: Embedding, members: Ints, rng: np.random.Generator
) -> tuple[list[Nodes], list[_Branch]]:
    """Rows that are on average nearly similar to the node are compared with all of it now, since
    splitting would only multiply their comparisons. The rest go into 1/λ branches, on average."""
    limit = embedding.distance_at((1 - _EPSILON) * embedding.collision)
    donors = members[rng.integers(len(members), size=embedding.bits)]
    central = _near_to_node(embedding.sketches, members, donors, limit)
    rest, ended = members[~central], []
    if len(rest) <= LIMIT:
        return [between(members, members)], []
    if len(rest) < len(members):
        ended = [between(members, members[central]), between(members[central], rest)]
    fanout = int(1 / embedding.collision + rng.random())
    hashes, seeds = rng.choice(HASHES, (fanout, 1), replace=False), rng.integers(2**63, size=fanout)
    return ended, [_Branch(rest, *pair) for pair in zip(hashes, seeds.tolist(), strict=True)]


def min_hash(embedding: Embedding, width: int, rng: np.random.Generator) -> Repetition:
    """Buckets by `width` hash values at once."""
    rows = np.arange(len(embedding.sketches), dtype=np.int32)
    members, bounds = _split(embedding.values, rows, rng.choice(HASHES, width, replace=False))
    nodes, cost = (
        within(members, bounds[:-1], bounds[1:]),
        _SPLIT_COST * len(rows) * (1 + width / 3),
    )
    return Repetition(nodes, embedding.collision**width, cost)


def best_width(embedding: Embedding, screen: Screen, rng: np.random.Generator) -> int:
    """The number of hash values a bucket at which finding a pair is cheapest."""
    best, least = 0, math.inf
    for width in range(HASHES // 4 if embedding.collision >= _LEAST_COLLISION else 1):
        trials = [min_hash(embedding, width, rng) for _ in range(2)]
        cost = sum(
            (one.cost + cost_of(one.nodes, screen.lowest, screen.words)) / one.success
            for one in trials
        )
        if cost < least:
            best, least = width, cost
        elif width > best + 1:
            break
    return best


@kernel
def _near_to_node(sketches: Ints, members: Ints, donors: Ints, limit: float) -> Mask:
    """The node's own sketch takes each bit from a random member."""
    node, near = np.zeros(len(donors) // WORD, np.int32), np.empty(len(members), np.bool_)
    for bit in range(len(donors)):
        node[bit >> 5] |= sketches[donors[bit], bit >> 5] & 1 << (bit & 31)
    for slot in range(len(members)):
        prefetch(sketches, members[min(slot + _AHEAD, len(members) - 1)] * len(node))
        near[slot] = bits_apart(sketches[members[slot]], node) < limit
    return near


def _split(values: Ints, members: Ints, hashes: Longs) -> tuple[Ints, Longs]:
    """The members that share a bucket with another, bucket by bucket, and the buckets' bounds."""
    size = 1 << (2 * len(members)).bit_length()
    table = np.full(min(size, 1 << 17) if len(hashes) == 1 else size, -1, np.int32)
    grouped, bounds = np.empty(len(members), np.int32), np.zeros(len(members) // 2 + 1, np.int64)
    used = _fill_buckets(
        values, members, hashes, table, np.empty((3, len(members)), np.int32), grouped, bounds
    )
    return grouped[: bounds[used]], bounds[: used + 1]


@bare_kernel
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
    # Each count becomes the place of the bucket's next member. Loners go where none are read.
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
