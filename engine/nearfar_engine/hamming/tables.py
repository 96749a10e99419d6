"""Block tables: faster than a scan, and as free of false negatives.

Split a signature into blocks, and give them radii whose values plus one add up to more than the
threshold. A near signature is then within its radius on at least one block. A table sorts the rows
by a block's first bits, and keeps further bits of the block beside each row number.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Ints, Longs, Mask
from nearfar_engine.hamming.sizing import Shape
from nearfar_engine.kernels.bits import bits_apart, popcount, wide
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import prefetch
from nearfar_engine.task import Task

TABLES_VERSION = 1

_MOST_BLOCKS, _MOST_PROBES = 64, 1 << 15
_PROBE_COST, _ENTRY_COST, _CANDIDATE_COST, _BLOCK_COST = 18, 0.8, 14, 100
"""In nanoseconds. The last also stands for the memory that a table takes."""
_BATCH = 64


class Cut(NamedTuple):
    """Block i starts at bit `i * width`, and has `key_bits` and then `spare_bits` in its table."""

    cost: float
    blocks: int
    width: int
    key_bits: int
    spare_bits: int


class BlockTables(NamedTuple):
    cut: Cut
    starts: Ints
    """[block, key]"""
    entries: Ints
    """[block, position]: a row, shifted left to make room for its spare bits."""
    probes: Ints
    """[(block, key bits to flip, flips left for the spare bits)], fewest flips first."""

    def probe(
        self, threshold: int, stored: Ints, queries: Ints, near: Mask, patience: float
    ) -> Mask:
        """Flag the queries that have a near signature. Returns those that were given up on,
        because their buckets would take more than `patience` nanoseconds."""
        undecided = np.zeros(len(queries), np.bool_)
        _probe(self, threshold, stored, queries, near, undecided, float(patience))
        return undecided


def _radii(threshold: int, blocks: int) -> list[int]:
    return [(threshold - block) // blocks for block in range(blocks)]


def best_cut(shape: Shape, count: int) -> Cut | None:
    """The cheapest for `count` unrelated signatures, if any is practical."""
    cuts, row_bits = [], max(count - 1, 1).bit_length()
    for blocks in range(1, min(shape.threshold + 1, shape.size, _MOST_BLOCKS) + 1):
        width, radii = shape.size // blocks, _radii(shape.threshold, blocks)
        key_bits = min(width, max(row_bits - 2, 1))
        known = min(width, key_bits + max(31 - row_bits, 0))
        probes = sum(_ball(key_bits, radius) for radius in radii)
        candidates = count * sum(_ball(known, radius) for radius in radii) / 2**known
        cost = probes * (_PROBE_COST + _ENTRY_COST * count / 2**key_bits)
        cost += candidates * _CANDIDATE_COST + blocks * _BLOCK_COST
        if probes <= _MOST_PROBES:
            cuts.append(Cut(cost, blocks, width, key_bits, known - key_bits))
    return min(cuts, default=None)


def _ball(bits: int, radius: int) -> int:
    return sum(math.comb(bits, flips) for flips in range(min(radius, bits) + 1))


def build_tables(shape: Shape, stored: Ints, task: Task) -> BlockTables:
    """Where no cut is practical there are no tables, at a cost that rules them out."""
    cut = best_cut(shape, len(stored)) or Cut(math.inf, 0, 0, 0, 0)
    task.reserve(4 * cut.blocks * (len(stored) + 2**cut.key_bits), "the tables", "use the scan")
    probes = [
        (block, sum(1 << bit for bit in bits), radius - flips)
        for flips in range(cut.key_bits + 1)
        for block, radius in enumerate(_radii(shape.threshold, cut.blocks))
        if flips <= radius
        for bits in combinations(range(cut.key_bits), flips)
    ]
    starts = np.zeros((cut.blocks, 2**cut.key_bits + 2), np.int32)
    entries = np.empty((cut.blocks, len(stored)), np.int32)
    tables = BlockTables(cut, starts, entries, np.array(probes, np.int32).reshape(-1, 3))
    task.map(lambda block: _fill(tables, stored, block), range(cut.blocks))
    return tables


@helper
def _parts(cut: Cut, signature: Ints, block: int) -> tuple[int, int]:
    """A block's key and spare bits."""
    word, shift = divmod(block * cut.width, 32)
    pair = (
        wide(signature[word]) & 0xFFFFFFFF
        | wide(signature[min(word + 1, len(signature) - 1)]) << 32
    )
    bits = pair >> shift
    return bits & (1 << cut.key_bits) - 1, bits >> cut.key_bits & (1 << cut.spare_bits) - 1


@kernel
def _fill(tables: BlockTables, stored: Ints, block: int) -> None:
    cut, starts = tables.cut, tables.starts[block]
    for row in range(len(stored)):
        starts[_parts(cut, stored[row], block)[0] + 2] += 1
    for key in range(2, len(starts)):
        starts[key] += starts[key - 1]
    for row in range(len(stored)):
        key, spare = _parts(cut, stored[row], block)
        tables.entries[block, starts[key + 1]] = row << cut.spare_bits | spare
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
) -> None:
    """Probes go in batches and in stages, so that their cache misses overlap."""
    cut, probes = tables.cut, tables.probes
    own, buckets = np.empty((cut.blocks, 2), np.int64), np.empty((len(probes), 2), np.int64)
    rows = np.empty(_BATCH + 1, np.int64)
    for query in range(len(queries)):
        code, spent, done, waiting = queries[query], 0.0, 0, 0
        for block in range(cut.blocks):
            own[block, 0], own[block, 1] = _parts(cut, code, block)
        while done < len(probes) and not (near[query] or undecided[query]):
            stop = min(done + (_BATCH if done else cut.blocks), len(probes))
            _open(tables, own, buckets, done, stop)
            for probe in range(done, stop):
                block, spare = probes[probe, 0], own[probes[probe, 0], 1]
                for at in range(buckets[probe, 0], buckets[probe, 1]):
                    entry = wide(tables.entries[block, at])
                    rows[waiting] = entry >> cut.spare_bits
                    flips = popcount((entry ^ spare) & (1 << cut.spare_bits) - 1)
                    waiting += flips <= probes[probe, 2]
                    if waiting == _BATCH:
                        near[query], waiting = _any_near(stored, rows, waiting, code, threshold), 0
                        spent += _BATCH * _CANDIDATE_COST
                        if near[query] or spent > patience:
                            break
                spent += (buckets[probe, 1] - buckets[probe, 0]) * _ENTRY_COST
                if near[query] or spent > patience:
                    break
            near[query] |= _any_near(stored, rows, waiting, code, threshold)
            undecided[query], done, waiting = spent > patience and not near[query], stop, 0


@helper
def _open(tables: BlockTables, own: Longs, buckets: Longs, first: int, last: int) -> None:
    for probe in range(first, last):
        block = tables.probes[probe, 0]
        key = own[block, 0] ^ tables.probes[probe, 1]
        buckets[probe, 0], buckets[probe, 1] = (
            tables.starts[block, key],
            tables.starts[block, key + 1],
        )
        prefetch(tables.entries, block * tables.entries.shape[1] + buckets[probe, 0])


@helper
def _any_near(stored: Ints, rows: Longs, count: int, code: Ints, threshold: int) -> bool:
    for at in range(count):
        prefetch(stored, rows[at] * stored.shape[1])
    at = 0
    while at < count and bits_apart(stored[rows[at]], code) > threshold:
        at += 1
    return at < count
