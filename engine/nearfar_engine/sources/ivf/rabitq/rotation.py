"""A fast random rotation: rounds of a permutation, sign flips and Walsh–Hadamard transforms.

Each transform mixes a group of 128 coordinates, and the permutations mix the groups. Vectors are
padded with zeros to whole groups, so that low dimensions get several bits for each coordinate.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Floats, Ints, round_up
from nearfar_engine.kernels.hadamard import GROUP, flip_and_transform
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import element

_ROUNDS = 4
"""Three spread a single coordinate over the largest dimension; one more evens out its values."""
_SCALE = np.float32(GROUP**-0.5)


class Rotation(NamedTuple):
    orders: Ints
    """[round, coordinate]"""
    signs: Array

    @classmethod
    def random(cls, dim: int, rng: np.random.Generator) -> "Rotation":
        width = round_up(dim, GROUP)
        orders = np.array([rng.permutation(width) for _ in range(_ROUNDS)], np.int32)
        return cls(orders, rng.integers(2, size=orders.shape, dtype=np.int8) * 2 - 1)


@helper
def rotate(rotation: Rotation, point: Floats, rotated: Floats, scratch: Floats) -> None:
    for column in range(len(rotated)):
        rotated[column] = point[column] if column < len(point) else 0
    for step in range(_ROUNDS):
        order, signs = rotation.orders[step], rotation.signs[step]
        for column in range(len(rotated)):
            scratch[column] = element(rotated, element(order, column)) * _SCALE
        for start in range(0, len(rotated), GROUP):
            group = slice(start, start + GROUP)
            flip_and_transform(scratch[group], signs[group], rotated[group])


@kernel
def rotate_all(rotation: Rotation, points: Floats) -> Floats:
    width = rotation.orders.shape[1]
    rotated, scratch = np.empty((len(points), width), np.float32), np.empty(width, np.float32)
    for row in range(len(points)):
        rotate(rotation, points[row], rotated[row], scratch)
    return rotated
