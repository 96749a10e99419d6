"""From codes to signatures.

A code is big-endian bytes, right-aligned as a number is. A signature is 32-bit words. Signatures
never differ by more than their threshold when their codes are within the radius.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Ints
from nearfar_engine.errors import InvalidInputError
from nearfar_engine.hamming.sizing import PARITY, RAW, FilterSpec, Shape
from nearfar_engine.kernels.jit import kernel
from nearfar_engine.kernels.lanes import lowest_bit
from nearfar_engine.task import Task


class Signer(NamedTuple):
    shape: Shape
    updates: Ints
    """[bit, update], with bits counted from the right: twice a bucket, plus 1 to subtract."""

    @classmethod
    def of(cls, spec: FilterSpec, seed: int = 0, task: Task | None = None) -> "Signer":
        shape, rng = spec.shape(), np.random.default_rng(seed)
        if shape.scheme == RAW:
            return cls(shape, np.zeros((0, 1), np.int32))
        if shape.scheme == PARITY and spec.guarantee == "average":
            # With no bucket empty, a uniform code has a uniform signature.
            return cls(
                shape, (rng.permutation(shape.bits) % shape.size * 2).astype(np.int32)[:, None]
            )
        (task or Task()).reserve(
            4 * shape.bits * shape.delta, "the filter's matrix", "lower `delta`"
        )
        return cls(
            shape, rng.integers(2 * shape.size, size=(shape.bits, shape.delta), dtype=np.int32)
        )

    def sign(self, codes: Array) -> Ints:
        shape, width = self.shape, -(-self.shape.bits // 8)
        if codes.dtype != np.uint8 or codes.shape[1:] != (width,):
            raise InvalidInputError(f"codes: expected rows of {width} bytes")
        if shape.bits % 8 and (stray := codes[:, 0] >> shape.bits % 8).any():
            raise InvalidInputError(
                f"codes: row {stray.argmax()} has a bit set beyond the length of a code"
            )
        signatures = np.zeros((len(codes), shape.words), np.int32)
        if shape.scheme == RAW:
            signatures.view(np.uint8)[:, :width] = codes[:, ::-1]
        else:
            words = np.zeros((len(codes), -(-width // 8)), np.int64)
            words.view(np.uint8)[:, :width] = codes[:, ::-1]
            _sign(self, words, signatures)
        return signatures


@kernel
def _sign(signer: Signer, codes: Array, signatures: Ints) -> None:
    shape, updates = signer
    sums = np.empty(shape.size, np.int64)
    for row in range(len(codes)):
        sums[:] = 0
        for word in range(codes.shape[1]):
            flags = codes[row, word]
            while flags:
                bit = 64 * word + lowest_bit(flags)
                flags &= flags - 1
                for update in range(shape.delta):
                    sums[updates[bit, update] >> 1] += 1 - 2 * (updates[bit, update] & 1)
        for at in range(shape.size):
            if shape.scheme == PARITY:
                signatures[row, at >> 5] |= (sums[at] & 1) << (at & 31)
            else:
                signatures[row, at >> 1] |= sums[at] % shape.c_mod // shape.c_div << 16 * (at & 1)
