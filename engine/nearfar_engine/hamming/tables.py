"""Block tables: faster than a scan, and as free of false negatives.

Split a signature into a ring of blocks, and give each a quota, so that the quotas add up to more
than the threshold. By the cycle lemma, a near signature has a block from which every run of blocks
differs in fewer bits than its quotas allow. A table sorts the rows by a block's first bits, and
beside each row number keeps some of the bits that follow. So nearly every row in a bucket is ruled
out, by the runs of one and of two blocks, without a look at its signature.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Ints, Longs, Mask
from nearfar_engine.hamming.sizing import Shape
from nearfar_engine.kernels.bits import bits_apart, popcount, wide
from nearfar_engine.kernels.jit import bare_kernel, helper, kernel
from nearfar_engine.kernels.lanes import LANES, Lanes, at_most, element, load, prefetch, store_where
from nearfar_engine.task import Task

TABLES_VERSION = 2

_MOST_BLOCKS, _MOST_PROBES = 64, 1 << 15
_PROBE_COST, _ENTRY_COST, _CANDIDATE_COST, _BLOCK_COST = 22, 0.3, 14, 100
"""In nanoseconds. The last also stands for the memory that a table takes."""
_BATCH = 64


class Cut(NamedTuple):
    """Block i starts at bit `i * width`, and has `key_bits` and then `own_bits` in its table.
    After those come the first `next_bits` of the next block."""

    cost: float
    blocks: int
    width: int
    key_bits: int
    own_bits: int
    next_bits: int


class BlockTables(NamedTuple):
    cut: Cut
    starts: Ints
    """[block, key]"""
    entries: Ints
    """[block, position]: a row, shifted left to make room for further bits. A spare end lets
    16 be read from any position."""
    probes: Ints
    """[(block, key bits to flip, flips left in it, flips left with the next)], fewest first."""

    def probe(
        self, threshold: int, stored: Ints, queries: Ints, near: Mask, patience: float
    ) -> Mask | None:
        """Flag the queries that have a near signature. Returns any that were given up on,
        because their buckets would take more than `patience` nanoseconds."""
        undecided = np.zeros(len(queries), np.bool_)
        return (
            undecided
            if _probe(self, threshold, stored, queries, near, undecided, float(patience))
            else None
        )


class _Scratch(NamedTuple):
    own: Longs
    """The query's `_parts` for each block."""
    buckets: Longs
    rows: Ints
    """Candidates that wait for their signatures."""


def _radii(threshold: int, blocks: int) -> list[tuple[int, int]]:
    """The most bits that may differ in each block, and in it together with the next."""
    own = [(threshold - block) // blocks for block in range(blocks)]
    return [(radius, radius + own[(at + 1) % blocks] + 1) for at, radius in enumerate(own)]


def best_cut(shape: Shape, count: int) -> Cut | None:
    """The cheapest for `count` unrelated signatures, if any is practical."""
    cuts, row_bits = [], max(count - 1, 1).bit_length()
    for blocks in range(1, min(shape.threshold + 1, shape.size, _MOST_BLOCKS) + 1):
        width, radii = shape.size // blocks, _radii(shape.threshold, blocks)
        key_bits = min(width, max(row_bits - 2, 1))
        own_bits = min(width - key_bits, max(31 - row_bits, 0))
        next_bits = min(width, max(31 - row_bits - own_bits, 0))
        probes = sum(_ball(key_bits, radius) for radius, _ in radii)
        if probes > _MOST_PROBES:
            continue
        known = key_bits + own_bits
        passing = sum(
            math.comb(known, flips) * _ball(next_bits, both - flips)
            for radius, both in radii
            for flips in range(min(radius, known) + 1)
        )
        cost = probes * (_PROBE_COST + _ENTRY_COST * count / 2**key_bits) + blocks * _BLOCK_COST
        cost += count * passing / 2 ** (known + next_bits) * _CANDIDATE_COST
        cuts.append(Cut(cost, blocks, width, key_bits, own_bits, next_bits))
    return min(cuts, default=None)


def _ball(bits: int, radius: int) -> int:
    return sum(math.comb(bits, flips) for flips in range(min(radius, bits) + 1))


def build_tables(shape: Shape, stored: Ints, task: Task) -> BlockTables:
    """Where no cut is practical there are no tables, at a cost that rules them out."""
    cut = best_cut(shape, len(stored)) or Cut(math.inf, 0, 0, 0, 0, 0)
    task.reserve(
        4 * cut.blocks * (len(stored) + 2**cut.key_bits), "the tables", 'use "lookup": "scan"'
    )
    probes = [
        (block, sum(1 << bit for bit in bits), radius - flips, both - flips)
        for flips in range(cut.key_bits + 1)
        for block, (radius, both) in enumerate(_radii(shape.threshold, cut.blocks))
        if flips <= radius
        for bits in combinations(range(cut.key_bits), flips)
    ]
    starts = np.zeros((cut.blocks, 2**cut.key_bits + 2), np.int32)
    entries = np.zeros((cut.blocks, len(stored) + LANES), np.int32)
    tables = BlockTables(cut, starts, entries, np.array(probes, np.int32).reshape(-1, 4))
    task.map(lambda block: _fill(tables, stored, block), range(cut.blocks))
    return tables


@helper
def _bits_at(signature: Ints, start: int, count: int) -> int:
    word, last = start >> 5, len(signature) - 1
    pair = (
        wide(element(signature, word)) & 0xFFFFFFFF
        | wide(element(signature, min(word + 1, last))) << 32
    )
    return pair >> (start & 31) & (1 << count) - 1


@helper
def _parts(cut: Cut, signature: Ints, block: int) -> tuple[int, int]:
    """A block's key, and its further bits."""
    known = _bits_at(signature, block * cut.width, cut.key_bits + cut.own_bits)
    following = _bits_at(
        signature, (block + 1 < cut.blocks) * (block + 1) * cut.width, cut.next_bits
    )
    return known & (1 << cut.key_bits) - 1, known >> cut.key_bits | following << cut.own_bits


@bare_kernel
def _fill(tables: BlockTables, stored: Ints, block: int) -> None:
    cut, starts = tables.cut, tables.starts[block]
    for row in range(len(stored)):
        starts[_parts(cut, stored[row], block)[0] + 2] += 1
    for key in range(2, len(starts)):
        starts[key] += starts[key - 1]
    for row in range(len(stored)):
        key, spare = _parts(cut, stored[row], block)
        tables.entries[block, starts[key + 1]] = row << cut.own_bits + cut.next_bits | spare
        starts[key + 1] += 1


@kernel
def _probe(
    tables: BlockTables,
    threshold: int,
    stored: Ints,
    queries: Ints,
    near: Mask,
    undecided: Mask,
    patience: float,
) -> bool:
    scratch = _Scratch(
        np.empty((tables.cut.blocks, 2), np.int64),
        np.empty((_BATCH, 2), np.int64),
        np.empty(_BATCH + LANES, np.int32),
    )
    _probe_all(tables, threshold, stored, queries, near, undecided, patience, scratch)
    return bool(undecided.any())


@helper
def _probe_all(
    tables: BlockTables,
    threshold: int,
    stored: Ints,
    queries: Ints,
    near: Mask,
    undecided: Mask,
    patience: float,
    scratch: _Scratch,
) -> None:
    """Probes go in batches and in stages, so that their cache misses overlap."""
    cut, probes, (own, buckets, rows) = tables.cut, tables.probes, scratch
    shift = cut.own_bits + cut.next_bits
    for query in range(len(queries)):
        code, spent, done, waiting = queries[query], 0.0, 0, 0
        for block in range(cut.blocks):
            own[block, 0], own[block, 1] = _parts(cut, code, block)
        while done < len(probes) and not near[query] and spent <= patience:
            stop = min(done + (_BATCH if done else cut.blocks), len(probes))
            _open(tables, own, buckets, done, stop)
            for probe in range(done, stop):
                block, end = probes[probe, 0], buckets[probe - done, 1]
                for at in range(buckets[probe - done, 0], end, LANES):
                    entries = load(tables.entries, at)
                    flips = (entries ^ own[block, 1]) & (1 << shift) - 1
                    lanes = _within(flips & (1 << cut.own_bits) - 1, probes[probe, 2])
                    lanes &= (1 << min(end - at, LANES)) - 1
                    spent += LANES * _ENTRY_COST
                    if not lanes:
                        continue
                    lanes &= _within(flips, probes[probe, 3])
                    store_where(rows, waiting, entries >> shift, lanes)
                    waiting += popcount(lanes)
                    spent += popcount(lanes) * _CANDIDATE_COST
                    if waiting >= _BATCH:
                        near[query], waiting = _any_near(stored, rows, waiting, code, threshold), 0
                        if near[query] or spent > patience:
                            break
                if near[query] or spent > patience:
                    break
            near[query] |= _any_near(stored, rows, waiting, code, threshold)
            done, waiting = stop, 0
        undecided[query] = spent > patience and not near[query]


@helper
def _within(flips: Lanes, radius: int) -> int:
    """A flag for each lane that has at most `radius` bits set. Radius 0 needs no counting."""
    flags: int = at_most(popcount(flips), radius) if radius else at_most(flips, 0)
    return flags


@helper
def _open(tables: BlockTables, own: Longs, buckets: Longs, first: int, last: int) -> None:
    """Find where the buckets of some probes lie among all entries, and start to fetch them."""
    for probe in range(first, last):
        block = tables.probes[probe, 0]
        at = block * tables.starts.shape[1] + (own[block, 0] ^ tables.probes[probe, 1])
        for side in range(2):
            place = block * tables.entries.shape[1] + element(tables.starts, at + side)
            buckets[probe - first, side] = place
            prefetch(tables.entries, place)


@helper
def _any_near(stored: Ints, rows: Ints, count: int, code: Ints, threshold: int) -> bool:
    for at in range(count):
        prefetch(stored, rows[at] * stored.shape[1])
    at = 0
    while at < count and bits_apart(stored[rows[at]], code) > threshold:
        at += 1
    return at < count
