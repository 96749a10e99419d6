"""The embedding that approximate joins work on: 128 hash values and a sketch a row."""

import math
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Floats, Ints, aligned_zeros
from nearfar_engine.kernels.bits import WORD
from nearfar_engine.kernels.bytewise import least_halves
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import LANES, at_least, element, load, minimum, splat, store
from nearfar_engine.sets.corpus import ROWS_AHEAD, Corpus, fetch_row
from nearfar_engine.sets.nodes import Screen
from nearfar_engine.task import Task

HASHES, BITS, LEAN_BITS = 128, 512, 256

_SCRAMBLE, _UPPER_HALF = 0x2545F491, -(1 << 16)
_LEAN_FROM, _LEAN_UP_TO = 0.45, 2000
"""Below this similarity a short sketch passes too much. Above this size, 16 bits tie too often."""


class Embedding(NamedTuple):
    values: Ints
    """[row, word], with two 16-bit values a word."""
    sketches: Ints
    collision: float
    """The probability that a hash value agrees, for a pair at the threshold."""
    chance: float
    """The probability that a sketch bit agrees although its hash value does not."""

    @property
    def bits(self) -> int:
        return int(WORD * self.sketches.shape[1])

    def distance_at(self, collision: float) -> float:
        """The expected Hamming distance between sketches."""
        return self.bits * (1 - collision) * (1 - self.chance)

    def screen(self, lowest: Ints, miss: float) -> Screen:
        """One that loses a pair at the threshold with probability at most `miss`."""
        bits, p = self.bits, self.distance_at(self.collision) / self.bits
        odds = (math.comb(bits, d) * p**d * (1 - p) ** (bits - d) for d in range(bits + 1))
        limit = next((d for d, kept in enumerate(accumulate(odds)) if kept >= 1 - miss), bits)
        limits = np.tile(np.array([limit, 0], np.float32), (len(lowest), 1))
        return Screen(self.sketches, lowest, limits, lowest)


def _empty(count: int, bits: int) -> tuple[Ints, Ints]:
    return np.empty((count, HASHES // 2), np.int32), aligned_zeros((count, bits // WORD), np.int32)


def may_be_lean(corpus: Corpus, jaccard: float) -> bool:
    return jaccard >= _LEAN_FROM and corpus.typical_size <= _LEAN_UP_TO


def embed_sets(
    corpus: Corpus, jaccard: float, lean: bool, rng: np.random.Generator, task: Task
) -> Embedding:
    """MinHashes, and one bit of each. Hash i multiplies a token's random word by an odd number of
    its own, which takes two SIMD instructions for 16 hashes and no table.

    A `lean` embedding has half as many hashes, of half the width, and so a quarter of the cost.
    """
    count = len(corpus.sizes)
    # Odd in both halves: a word such as 0x8000 would give the least product with every factor.
    words, factors = (
        rng.integers(-(2**31), 2**31, n, np.int32) | 0x10001 for n in (corpus.universe, BITS)
    )
    embedding = Embedding(*_empty(count, LEAN_BITS if lean else BITS), jaccard, 0.5)

    def embed(rows: slice) -> None:
        _min_hash(corpus, words, factors, embedding, rows.start, rows.stop)

    corpus.map_rows(embed, task)
    return embedding


def embed_vectors(
    vectors: Floats, cosine: float, rng: np.random.Generator, task: Task
) -> Embedding:
    """Sign hashes, which agree with probability 1 − angle/π."""
    (count, dim), (values, sketches) = vectors.shape, _empty(len(vectors), BITS)
    planes = rng.standard_normal((dim, BITS), np.float32)

    def embed(rows: slice) -> None:
        signs = vectors[rows] / np.abs(vectors[rows]).max(axis=1, keepdims=True) @ planes > 0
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
        if sketches.shape[1] * WORD == LEAN_BITS:
            _narrow_hashes(own, size, factors, halves)
        else:
            _wide_hashes(own, size, factors, halves)
        for at in range(0, values.shape[1], LANES):
            store(values, row * values.shape[1] + at, load(halves, at))
        for word in range(sketches.shape[1]):
            both = load(halves, word * LANES)
            low, high = (both << 16) * _SCRAMBLE, (both & _UPPER_HALF) * _SCRAMBLE
            sketches[row, word] = at_least(low, 0) | at_least(high, 0) << LANES


@helper
def _narrow_hashes(own: Ints, size: int, factors: Ints, halves: Ints) -> None:
    for group in range(0, LEAN_BITS // 2, 4 * LANES):
        f, g = load(factors, group), load(factors, group + LANES)
        h, i = load(factors, group + 2 * LANES), load(factors, group + 3 * LANES)
        a = b = c = d = splat(np.int32(0x7FFF7FFF))
        for at in range(size):
            word = splat(element(own, at))
            a, b = least_halves(a, f, word), least_halves(b, g, word)
            c, d = least_halves(c, h, word), least_halves(d, i, word)
        for part, lanes in enumerate((a, b, c, d)):
            store(halves, group + part * LANES, lanes)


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
