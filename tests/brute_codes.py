"""Codes as rows of bits, and their plain distances."""

import numpy as np


def packed(bits):
    bits = np.asarray(bits, np.uint8)
    return np.packbits(np.pad(bits, ((0, 0), (-bits.shape[1] % 8, 0))), axis=1)


def flipped(rng, bits, distance):
    """Each row with exactly `distance` of its bits flipped."""
    return bits ^ (rng.random(bits.shape).argsort(axis=1) < distance)


def least_distances(queries, stored):
    return np.array([(query != stored).sum(axis=1).min() for query in queries])
