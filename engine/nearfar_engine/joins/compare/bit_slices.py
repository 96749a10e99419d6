"""b-bit MinHash sketches with b = 4, compared with 256 rows at a time through bit slices.

The *bit slice* for a position and a value has one bit for each of 512 rows: whether the row's hash
at that position has that value. To count the hashes that those rows share with a sketch, add the
slice that the sketch selects at each position. The counts are bit-sliced too: one vector holds one
binary digit of every count. Each half of a slice holds a *run* of 256 rows, in which row r is bit
r // 8 of lane r % 8.
"""

import numpy as np

from nearfar_engine.arrays import Ints
from nearfar_engine.kernels.bits import WORD, popcount
from nearfar_engine.kernels.bytewise import nonzero_bytes
from nearfar_engine.kernels.jit import helper
from nearfar_engine.kernels.lanes import HALF, LANES, Lanes, element, load, load_half, store

HASH_BITS, VALUES = 4, 16
"""The bits kept of each hash, and the number of its values."""
WORDS, LEADING_WORDS = 16, 8
"""The length of a sketch, and of the part that is turned into bit slices."""
LEADING = LEADING_WORDS * WORD // HASH_BITS
ROWS, RUN = WORD * LANES, WORD * HALF

Pair = tuple[Lanes, Lanes]
"""Two bits to add, as the first and whether they differ."""

_LANE_NUMBERS = np.arange(HALF, dtype=np.int32)
_LOW_HALVES = np.array([0x55555555, 0x33333333, 0x0F0F0F0F, 0x00FF00FF, 0x0000FFFF], np.int32)


@helper
def hashes_apart(one: Ints, other: Ints, words: int) -> int:
    """In the first `words` of two sketches."""
    flips, wanted = load(one, 0) ^ load(other, 0), (1 << 2 * words << 2 * words) - 1
    low, high = nonzero_bytes(flips & 0x0F0F0F0F), nonzero_bytes(flips & ~0x0F0F0F0F)
    apart: int = popcount(low & wanted) + popcount(high & wanted)
    return apart


@helper
def stage(words: Ints, row: int, sketch: Ints) -> None:
    """Put a sketch where `fill_slices` expects that of this row."""
    at = (row & RUN - HALF) * 2 + (row & RUN) // WORD + (row & HALF - 1)
    for word in range(LEADING_WORDS):
        words[word, at] = element(sketch, word)


@helper
def fill_slices(words: Ints, bit_slices: Ints) -> None:
    """From staged `words`, which are overwritten, to `bit_slices` as [position, value, lane]."""
    for word in range(LEADING_WORDS):
        _transpose(words, word * ROWS)
    for position in range(LEADING):
        at = position * HASH_BITS * LANES
        low = _choices(load(words, at), load(words, at + LANES))
        high = _choices(load(words, at + 2 * LANES), load(words, at + 3 * LANES))
        for value in range(VALUES):
            store(
                bit_slices, (position * VALUES + value) * LANES, low[value & 3] & high[value >> 2]
            )


@helper
def _choices(low: Lanes, high: Lanes) -> tuple[Lanes, ...]:
    """Where two bits make 0, 1, 2 and 3."""
    both = low & high
    return (low | high) ^ -1, low ^ both, high ^ both, both


@helper
def _transpose(words: Ints, first: int) -> None:
    """In each lane, a square of 32 words of 32 bits."""
    for turn in range(5):
        step = 1 << turn
        for pair in range(WORD // 2):
            at = first + (pair + (pair & -step)) * LANES
            upper, lower = load(words, at), load(words, at + step * LANES)
            swapped = (upper >> step ^ lower) & _LOW_HALVES[turn]
            store(words, at, upper ^ swapped << step)
            store(words, at + step * LANES, lower ^ swapped)


@helper
def _add(sums: Lanes, left: Pair, right: Pair) -> tuple[Lanes, Pair]:
    """Add four bits to a fifth. Gives the sum and the two carries, in eight operations.

    The block is from Demenkov, Kojevnikov, Kulikov and Yaroslavtsev, "New upper bounds on the
    Boolean circuit complexity of symmetric functions".
    """
    mixed, partial = left[0] ^ sums | left[1], left[1] ^ sums
    carries = mixed ^ partial, mixed ^ (partial ^ right[0]) & (right[1] ^ -1)
    return partial ^ right[1], carries


@helper
def select_slices(sketch: Ints, offsets: Ints) -> None:
    """Note where the bit slices of a sketch's leading hashes lie in a block of bit slices."""
    words, positions = load_half(sketch, 0), load_half(_LANE_NUMBERS, 0) * (WORD // HASH_BITS)
    for turn in range(WORD // HASH_BITS):
        hashes = words >> HASH_BITS * turn & VALUES - 1
        store(offsets, turn * HALF, ((positions + turn) * VALUES + hashes) * LANES)


@helper
def _add_eight(
    bit_slices: Ints, offsets: Ints, at: int, ones: Lanes, twos: Lanes
) -> tuple[Lanes, Lanes, Pair]:
    """Add eight bit slices to the two low bits of the counts. Also gives the carries."""

    def pair(turn: int) -> Pair:
        first = load_half(bit_slices, element(offsets, at + turn))
        return first, first ^ load_half(bit_slices, element(offsets, at + turn + 1))

    ones, left = _add(ones, pair(0), pair(2))
    ones, right = _add(ones, pair(4), pair(6))
    twos, carries = _add(twos, left, right)
    return ones, twos, carries


@helper
def _splat(value: int) -> Lanes:
    return load_half(_LANE_NUMBERS, 0) & 0 | value


@helper
def rows_within(bit_slices: Ints, run: int, offsets: Ints, limit: int) -> Lanes:
    """The rows of a run that lack at most `limit` of the hashes that were selected.

    Counts start at the limit, so those that reach the number of positions carry out of the top.
    """

    def bit(position: int) -> Lanes:
        return _splat(-(limit >> position & 1))

    own = bit_slices[(run >> 1) * LEADING, 0, (run & 1) * HALF :]
    ones, twos, fours, eights = bit(0), bit(1), bit(2), bit(3)
    sixteens, top, reached = bit(4), bit(5), bit(6)
    for at in range(0, LEADING, 16):
        ones, twos, left = _add_eight(own, offsets, at, ones, twos)
        ones, twos, right = _add_eight(own, offsets, at + 8, ones, twos)
        fours, (first, differ) = _add(fours, left, right)
        eights, carry = eights ^ differ, eights & differ | first & (differ ^ -1)
        sixteens, carry = sixteens ^ carry, sixteens & carry
        top, reached = top ^ carry, reached | top & carry
    return reached


@helper
def rows_before(end: int) -> Lanes:
    """The rows of a run that are below `end`, which may be any number."""
    bits = _splat(min(max(end, 0), RUN) + HALF - 1) - load_half(_LANE_NUMBERS, 0) >> 3
    # In two steps, since a shift by 32 is undefined.
    return (_splat(1) << (bits >> 1) << bits - (bits >> 1)) - 1
