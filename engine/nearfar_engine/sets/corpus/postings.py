"""An inverted index: for each token, the sets that have it.

Sets are numbered in order of size, and a set's number is its *slot*. So each token's *posting
list* goes from small sets to large ones, and among sets of one size in the order of their rows.

The tokens with the longest lists are *frequent*. Each set also has a bitmap of those, from which a
search learns how many it shares with a query without walking their lists.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Ints, Longs
from nearfar_engine.kernels.jit import bare_kernel
from nearfar_engine.kernels.lanes import LANES, element
from nearfar_engine.sets.corpus.prepared import Sets

POSTINGS_VERSION = 2

RARE = -1
_FREQUENT_FROM, _MOST_FREQUENT = 1024, 256


class CodedSets(NamedTuple):
    """Set i is `codes[starts[i]:][:sizes[i]]`: distinct, small numbers for its tokens."""

    codes: Ints
    starts: Longs
    sizes: Ints

    def part(self, rows: slice | Longs) -> "CodedSets":
        return CodedSets(self.codes, self.starts[rows], self.sizes[rows])


class Postings(NamedTuple):
    starts: Longs
    """The posting list of code c is `slots[starts[c]:starts[c + 1]]`."""
    slots: Ints
    """It has `LANES` spare entries, for SIMD loads."""
    rows: Ints
    """With `sizes`, of the set in each slot."""
    sizes: Ints
    frequent: Ints
    """The frequent codes, from the rarest. Bit i of a bitmap stands for `frequent[i]`."""
    bit_of_code: Ints
    """`RARE` for one that is not frequent."""
    bitmaps: Longs
    """[slot, word]"""

    @classmethod
    def of(cls, sets: CodedSets, universe: int) -> "Postings":
        """Every code is below `universe`."""
        rows = np.argsort(sets.sizes, kind="stable")
        by_size, lengths = sets.part(rows), np.zeros(universe, np.int64)
        _count(sets, lengths)
        starts = np.append(0, np.cumsum(lengths))
        slots = np.zeros(starts[-1] + LANES, np.int32)
        _fill(by_size, starts[:-1].copy(), slots)

        long = np.flatnonzero(lengths >= _FREQUENT_FROM)
        frequent = long[np.argsort(lengths[long])][-_MOST_FREQUENT:].astype(np.int32)
        bits = np.full(universe, RARE, np.int32)
        bits[frequent] = np.arange(len(frequent))
        bitmaps = np.zeros((len(rows), -(-len(frequent) // 64)), np.int64)
        for bit, code in enumerate(frequent):
            bitmaps[slots[starts[code] : starts[code + 1]], bit // 64] |= np.int64(1) << bit % 64
        return cls(starts, slots, rows.astype(np.int32), by_size.sizes, frequent, bits, bitmaps)


class InvertedIndex(NamedTuple):
    """Postings that can be searched by sets of any tokens. No set or query may repeat a token."""

    vocabulary: Longs
    """The tokens, rising. A token's code is its position, and one more code stands for the rest."""
    postings: Postings

    @classmethod
    def of(cls, sets: Sets) -> "InvertedIndex":
        vocabulary, codes = np.unique(sets.tokens, return_inverse=True)
        return cls(vocabulary, Postings.of(_coded(sets, codes), len(vocabulary) + 1))

    def encode(self, queries: Sets) -> CodedSets:
        codes, unknown = self.vocabulary.searchsorted(queries.tokens), len(self.vocabulary)
        if unknown:
            codes[self.vocabulary.take(codes, mode="clip") != queries.tokens] = unknown
        return _coded(queries, codes)


def _coded(sets: Sets, codes: Longs) -> CodedSets:
    starts, sizes = np.array(sets.offsets[:-1]), np.diff(sets.offsets).astype(np.int32)
    return CodedSets(codes.astype(np.int32), starts, sizes)


@bare_kernel
def _count(sets: CodedSets, lengths: Longs) -> None:
    for row in range(len(sets.sizes)):
        for at in range(sets.starts[row], sets.starts[row] + sets.sizes[row]):
            lengths[np.uint32(element(sets.codes, at))] += 1


@bare_kernel
def _fill(sets: CodedSets, ends: Longs, slots: Ints) -> None:
    """`ends` has where each list ends so far."""
    for slot in range(len(sets.sizes)):
        for at in range(sets.starts[slot], sets.starts[slot] + sets.sizes[slot]):
            code = np.uint32(element(sets.codes, at))
            slots[np.uint64(ends[code])] = slot
            ends[code] += 1
