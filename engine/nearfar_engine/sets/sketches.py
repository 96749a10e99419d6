"""The embedding that approximate joins work on: 128 hash values and a 512-bit sketch a row."""

import math
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Floats, Ints, aligned_zeros
from nearfar_engine.kernels.bits import WORD
from nearfar_engine.kernels.jit import kernel
from nearfar_engine.kernels.lanes import LANES, at_least, element, load, minimum, splat, store
from nearfar_engine.sets.corpus import Corpus
from nearfar_engine.sets.nodes import Screen
from nearfar_engine.task import Task

HASHES, BITS = 128, 512

_SCRAMBLE = 0x2545F491


class Embedding(NamedTuple):
    values: Ints
    """[block, hash, lane] for row `16 * block + lane`."""
    sketches: Ints
    collision: float
    """The probability that a hash value agrees, for a pair at the threshold."""
    chance: float
    """The probability that a sketch bit agrees although its hash value does not."""

    def distance_at(self, collision: float) -> float:
        """The expected Hamming distance between sketches."""
        return BITS * (1 - collision) * (1 - self.chance)

    def screen(self, lowest: Ints, miss: float) -> Screen:
        """One that loses a pair at the threshold with probability at most `miss`."""
        p = self.distance_at(self.collision) / BITS
        odds = (math.comb(BITS, d) * p**d * (1 - p) ** (BITS - d) for d in range(BITS + 1))
        limit = next((d for d, kept in enumerate(accumulate(odds)) if kept >= 1 - miss), BITS)
        limits = np.tile(np.array([limit, 0], np.float32), (len(lowest), 1))
        return Screen(self.sketches, lowest, limits, lowest)


def _empty(count: int) -> tuple[Ints, Ints]:
    values = np.empty((-(-count // LANES), HASHES, LANES), np.int32)
    return values, aligned_zeros((count, BITS // WORD), np.int32)


def embed_sets(corpus: Corpus, jaccard: float, rng: np.random.Generator, task: Task) -> Embedding:
    """MinHashes, and one bit of each of 512. Hash i multiplies a token's random word by an odd
    number of its own, which takes two SIMD instructions for 16 hashes and no table."""
    count = len(corpus.sizes)
    words = rng.integers(-(2**31), 2**31, corpus.universe, np.int32)
    factors = rng.integers(-(2**31), 2**31, BITS, np.int32) | 1
    embedding = Embedding(*_empty(count), jaccard, 0.5)

    def embed(rows: slice) -> None:
        _min_hash(corpus, words, factors, embedding, rows.start, rows.stop)

    task.map_rows(embed, count, len(corpus.tokens) // max(count, 1) + 16)
    return embedding


def embed_vectors(
    vectors: Floats, cosine: float, rng: np.random.Generator, task: Task
) -> Embedding:
    """Sign hashes, which agree with probability 1 − angle/π."""
    (count, dim), (values, sketches) = vectors.shape, _empty(len(vectors))
    planes = rng.standard_normal((dim, BITS), np.float32)

    def embed(rows: slice) -> None:
        signs = vectors[rows] / np.abs(vectors[rows]).max(axis=1, keepdims=True) @ planes > 0
        sketches[rows] = np.packbits(signs, axis=1).view(np.int32)
        blocks, lanes = np.divmod(np.arange(rows.start, rows.stop), LANES)
        values[blocks, :, lanes] = signs[:, :HASHES]

    task.map_rows(embed, count, max(dim, BITS))
    return Embedding(values, sketches, 1 - math.acos(cosine) / math.pi, 0.0)


@kernel
def _min_hash(
    corpus: Corpus, words: Ints, factors: Ints, embedding: Embedding, start: int, stop: int
) -> None:
    least, own = np.empty(BITS, np.int32), np.empty(corpus.sizes[stop - 1], np.int32)
    for row in range(start, stop):
        for at in range(corpus.sizes[row]):
            own[at] = words[corpus.tokens[corpus.offsets[row] + at]]
        for group in range(0, BITS, 4 * LANES):
            f, g = load(factors, group), load(factors, group + LANES)
            h, i = load(factors, group + 2 * LANES), load(factors, group + 3 * LANES)
            a = b = c = d = splat(np.int32(2**31 - 1))
            for at in range(corpus.sizes[row]):
                word = splat(element(own, at))
                a, b = minimum(a, f * word), minimum(b, g * word)
                c, d = minimum(c, h * word), minimum(d, i * word)
            for part, lanes in enumerate((a, b, c, d)):
                store(least, group + part * LANES, lanes)
        for position in range(HASHES):
            embedding.values[row >> 4, position, row & 15] = least[position]
        for position in range(BITS // WORD):
            low, high = load(least, position * WORD), load(least, position * WORD + LANES)
            bits = at_least(low * _SCRAMBLE, 0) | at_least(high * _SCRAMBLE, 0) << LANES
            embedding.sketches[row, position] = bits
