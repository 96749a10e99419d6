"""The embedding that approximate joins work on: 128 hash values and a sketch a row."""

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import lru_cache, partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Floats, Ints, Longs, aligned_empty
from nearfar_engine.joins.compare.bit_slices import HASH_BITS, LEADING_WORDS, WORDS, hashes_apart
from nearfar_engine.joins.compare.sketch_filter import IN_BITS, SketchFilter
from nearfar_engine.kernels.bits import WORD, bits_apart
from nearfar_engine.kernels.bytewise import least_halves
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import (
    LANES,
    Lanes,
    at_least,
    element,
    load,
    minimum,
    splat,
    store,
)
from nearfar_engine.sets.corpus.prepared import ROWS_AHEAD, Corpus, fetch_row
from nearfar_engine.task import Task

HASHES, BITS = 128, 512

_SCRAMBLE, _UPPER_HALF = 0x2545F491, -(1 << 16)
_BBIT_FROM, _BBIT_UP_TO = 0.45, 2000
"""Below this similarity a b-bit sketch passes too much. Above this size, 16 bits tie too often."""
_LEADING_SHARE = 0.85
"""Of a b-bit sketch filter's misses, those that are left to its first stage."""

Needed = Callable[[Callable[[Longs], Longs], float], int]
"""From a measure of pairs' distances and a share to miss, to the limit that evidence calls for."""


class Embedding(NamedTuple):
    values: Ints
    """[row, word], with two 16-bit values a word."""
    sketches: Ints
    collision: float
    """The probability that a hash value agrees, for a pair at the threshold."""
    chance: float
    """The probability that a position in a sketch agrees although its hash value does not."""
    width: int = 1
    """The bits in each position."""

    def distance_at(self, collision: float) -> float:
        """The expected number of positions in which sketches differ."""
        return BITS // self.width * (1 - collision) * (1 - self.chance)

    def sketch_filter(
        self, lowest: Ints, miss: float, needed: Needed | None = None
    ) -> SketchFilter:
        """One that loses a pair at the threshold with probability at most `miss`."""

        def limit(words: int, miss: float) -> int:
            positions, p = words * WORD // self.width, (1 - self.collision) * (1 - self.chance)
            enough = bisect_left(_binomial(positions, p), 1 - miss)
            return max(enough, needed(partial(_distances, self, words), miss) if needed else 0)

        share = _LEADING_SHARE if self.width == HASH_BITS else 0
        limits = np.zeros((len(lowest), 2), np.float32)
        limits[:, 0] = limit(WORDS, miss * (1 - share))
        leading = limit(LEADING_WORDS, miss * share) if share else IN_BITS
        return SketchFilter(self.sketches, lowest, limits, lowest, leading)


@lru_cache(16)
def _binomial(trials: int, p: float) -> list[float]:
    """The chances of at most 0, 1, … successes, short of all."""
    odds = (math.comb(trials, d) * p**d * (1 - p) ** (trials - d) for d in range(trials))
    return list(accumulate(odds))


@helper
def apart(embedding: Embedding, one: Ints, other: Ints, words: int) -> int:
    """The positions in which the first `words` of two sketches differ."""
    if embedding.width == HASH_BITS:
        return hashes_apart(one, other, words)
    return bits_apart(one[:words], other)


@kernel
def _distances(embedding: Embedding, words: int, keys: Longs) -> Longs:
    distances, sketches = np.empty(len(keys), np.int64), embedding.sketches
    for pair, key in enumerate(keys):
        distances[pair] = apart(embedding, sketches[key >> 32], sketches[key & 0xFFFFFFFF], words)
    return distances


def _empty(count: int) -> tuple[Ints, Ints]:
    return np.empty((count, HASHES // 2), np.int32), aligned_empty((count, WORDS), np.int32)


def suits_bbit(corpus: Corpus, jaccard: float) -> bool:
    return jaccard >= _BBIT_FROM and corpus.typical_size <= _BBIT_UP_TO


def embed_sets(
    corpus: Corpus, jaccard: float, bbit: bool, rng: np.random.Generator, task: Task
) -> Embedding:
    """MinHashes, and one bit of each. Hash i multiplies a token's random word by an odd number of
    its own, which takes two SIMD instructions for 16 hashes and no table.

    A `bbit` embedding has a quarter as many hashes, of half the width, and keeps four bits of each.
    """
    count, width = len(corpus.sizes), HASH_BITS if bbit else 1
    # Odd in both halves: a word such as 0x8000 would give the least product with every factor.
    words, factors = (
        rng.integers(-(2**31), 2**31, n, np.int32) | 0x10001 for n in (corpus.universe, BITS)
    )
    embedding = Embedding(*_empty(count), jaccard, 0.5**width, width)

    def embed(rows: slice) -> None:
        _min_hash(corpus, words, factors, embedding, rows.start, rows.stop)

    task.map_rows(embed, count, corpus.row_work)
    return embedding


def embed_vectors(
    vectors: Floats, cosine: float, rng: np.random.Generator, task: Task
) -> Embedding:
    """Sign hashes, which agree with probability 1 − angle/π."""
    (count, dim), (values, sketches) = vectors.shape, _empty(len(vectors))
    hyperplanes = rng.standard_normal((dim, BITS), np.float32)

    def embed(rows: slice) -> None:
        signs = vectors[rows] / np.abs(vectors[rows]).max(axis=1, keepdims=True) @ hyperplanes > 0
        sketches[rows] = np.packbits(signs, axis=1).view(np.int32)
        values.view(np.int16)[rows] = signs[:, :HASHES]

    task.map_rows(embed, count, max(dim, BITS))
    return Embedding(values, sketches, 1 - math.acos(cosine) / math.pi, 0.0)


@kernel
def _min_hash(
    corpus: Corpus, words: Ints, factors: Ints, embedding: Embedding, start: int, stop: int
) -> None:
    halves, own = np.empty(BITS // 2, np.int32), np.empty(corpus.sizes[stop - 1], np.int32)
    values, sketches = embedding.values, embedding.sketches
    for row in range(start, stop):
        size, first = corpus.sizes[row], corpus.starts[row]
        fetch_row(corpus, row + ROWS_AHEAD)
        for at in range(size):
            own[at] = element(words, element(corpus.tokens, first + at))
        if embedding.width == HASH_BITS:
            _narrow_hashes(own, size, factors, halves)
            store(sketches, row * WORDS, _bbit_hashes(halves))
        else:
            _wide_hashes(own, size, factors, halves)
            for word in range(WORDS):
                low, high = _scrambled(halves, word * LANES)
                sketches[row, word] = at_least(low, 0) | at_least(high, 0) << LANES
        for at in range(0, values.shape[1], LANES):
            store(values, row * values.shape[1] + at, load(halves, at))


@helper
def _scrambled(halves: Ints, at: int) -> tuple[Lanes, Lanes]:
    """Their top bits are evenly spread, which those of a minimum are not."""
    both = load(halves, at)
    return (both << 16) * _SCRAMBLE, (both & _UPPER_HALF) * _SCRAMBLE


@helper
def _bbit_hashes(halves: Ints) -> Lanes:
    hashes = splat(np.int32(0))
    for at in range(0, HASHES // 2, LANES):
        low, high = _scrambled(halves, at)
        hashes = hashes << 2 * HASH_BITS | low >> 24 & 0xF0 | high >> 28 & 0x0F
    return hashes


@helper
def _narrow_hashes(own: Ints, size: int, factors: Ints, halves: Ints) -> None:
    """Two loads of factors at a time, with their minima, fit in AVX2's registers."""
    for group in range(0, HASHES // 2, 2 * LANES):
        f, g = load(factors, group), load(factors, group + LANES)
        a = b = splat(np.int32(0x7FFF7FFF))
        for at in range(size):
            word = splat(element(own, at))
            a, b = least_halves(a, f, word), least_halves(b, g, word)
        store(halves, group, a)
        store(halves, group + LANES, b)


@helper
def _wide_hashes(own: Ints, size: int, factors: Ints, halves: Ints) -> None:
    """Each 32-bit minimum is kept as a 16-bit digest."""
    for group in range(0, BITS, 4 * LANES):
        f, g = load(factors, group), load(factors, group + LANES)
        h, i = load(factors, group + 2 * LANES), load(factors, group + 3 * LANES)
        a = b = c = d = splat(np.int32(2**31 - 1))
        for at in range(size):
            word = splat(element(own, at))
            a, b = minimum(a, f * word), minimum(b, g * word)
            c, d = minimum(c, h * word), minimum(d, i * word)
        for part, (low, high) in enumerate(((a, b), (c, d))):
            digests = low * _SCRAMBLE >> 16 & 0xFFFF | high * _SCRAMBLE & _UPPER_HALF
            store(halves, group // 2 + part * LANES, digests)
