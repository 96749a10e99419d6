"""Locality-sensitive hashes: p-stable ones for L2 and L1, and sign hashes for cosine."""

import math
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Ints
from nearfar_engine.kernels.jit import kernel
from nearfar_engine.scoring.metrics import COSINE, MANHATTAN
from nearfar_engine.sources.ivf.transform import Transform

_WIDTH = 4.0
"""Of a p-stable hash's slots, in units of the outer radius."""
_MIX = np.uint64(0x9E3779B97F4A7C15)
_FURTHEST_SLOT = 2.0**62


def collision(metric: int, distances: Doubles, radius: float) -> Doubles:
    """The probability that one hash agrees on two points that are each distance apart."""
    return np.array([_collision(metric, distance, radius) for distance in distances.tolist()])


def _collision(metric: int, distance: float, radius: float) -> float:
    if metric == COSINE:
        return 1 - math.acos(max(1 - distance, -1)) / math.pi
    slot = max(_WIDTH * radius / max(distance, radius * 1e-9), 1e-100)
    if metric == MANHATTAN:
        return (2 * math.atan(slot) - math.log1p(slot**2) / slot) / math.pi
    return math.erf(slot / 2**0.5) + math.expm1(-slot * slot / 2) * math.sqrt(2 / math.pi) / slot


class Hashes(NamedTuple):
    """For each table, several hashes of a point in working coordinates, joined into one key."""

    signs: bool
    directions: Doubles
    """[table, hash, coordinate]"""
    offsets: Doubles

    def keys(self, points: Doubles) -> Ints:
        """[table, point]. Two tuples may share a key, which only adds candidates."""
        tables, hashes, dim = self.directions.shape
        values = points @ self.directions.reshape(tables * hashes, dim).T
        keys = np.empty((tables, len(points)), np.int32)
        _join(self.signs, values, self.offsets, keys)
        return keys


def draw_hashes(
    transform: Transform, radius: float, tables: int, hashes: int, rng: np.random.Generator
) -> Hashes:
    shape = (tables, hashes, len(transform.centre))
    stable = (
        rng.standard_cauchy(shape) if transform.metric == MANHATTAN else rng.standard_normal(shape)
    )
    if transform.metric == COSINE:
        # The offsets move the planes back through the origin, which the transform has shifted.
        return Hashes(True, stable, stable @ transform.centre / transform.scale)
    return Hashes(False, stable * (transform.scale / (_WIDTH * radius)), rng.random(shape[:2]))


@kernel
def _join(signs: bool, values: Doubles, offsets: Doubles, keys: Ints) -> None:
    tables, hashes = offsets.shape
    for point in range(len(values)):
        for table in range(tables):
            key = np.uint64(0)
            for position in range(hashes):
                value = values[point, table * hashes + position] + offsets[table, position]
                slot = math.floor(min(max(value, -_FURTHEST_SLOT), _FURTHEST_SLOT))
                key = (key + np.uint64(np.int64(slot >= 0) if signs else slot)) * _MIX
                key ^= key >> np.uint64(29)
            keys[table, point] = key >> np.uint64(33)
