"""Bit counting and mixing, and Hamming distances to 16 codes at a time.

Codes are held *word-major*, as [block, word, lane]: one load fetches the same 32-bit word of
16 codes.
"""

from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from nearfar_engine.arrays import Ints, Longs
from nearfar_engine.kernels.bytewise import BYTES, sum_bytes
from nearfar_engine.kernels.jit import helper
from nearfar_engine.kernels.lanes import (
    LANES,
    Lanes,
    call,
    element,
    load,
    long_at,
    primitive,
    splat,
)
from nearfar_engine.kernels.target import has

WORD, SHORT_WORDS = 32, 8


def _count(builder: Any, value: Any) -> Any:
    kind = value.type
    name = f"v{kind.count}{kind.element}" if isinstance(kind, ir.VectorType) else kind
    return call(builder, f"llvm.ctpop.{name}", kind, value)


@primitive
def popcount(_typing: Any, value: Any) -> Any:
    """The number of set bits in an integer, or in each lane."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return _count(builder, arguments[0])

    return value(value), generate


@primitive
def bit_length(_typing: Any, _value: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.sub(arguments[0].type(64), builder.ctlz(arguments[0], cgutils.false_bit))

    return types.int64(types.int64), generate


@primitive
def total_bits(_typing: Any, words: Any) -> Any:
    """In each lane, the number of set bits in a tuple of up to eight words."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        vectors = cgutils.unpack_tuple(builder, arguments[0])
        if not has("avx512vpopcntdq"):
            return _by_adders(builder, vectors)
        return reduce(builder.add, [_count(builder, vector) for vector in vectors])

    return words[0](words), generate


def _by_adders(builder: Any, vectors: list[Any]) -> Any:
    """Where popcount is slow: full adders turn three words into two, and counts are bytes."""
    bit_slices = []
    while vectors:
        carries = []
        while len(vectors) >= 3:
            a, b, c, *vectors = vectors
            either = builder.xor(a, b)
            carries.append(builder.or_(builder.and_(a, b), builder.and_(either, c)))
            vectors.append(builder.xor(either, c))
        counts = [_count(builder, builder.bitcast(vector, BYTES)) for vector in vectors]
        bit_slices.append(reduce(builder.add, counts))
        vectors = carries
    by_byte = reduce(lambda high, low: builder.add(builder.add(high, high), low), bit_slices[::-1])
    return sum_bytes(builder, by_byte)


@primitive
def product_at_least(_typing: Any, _a: Any, _b: Any, _c: Any, _d: Any) -> Any:
    """Whether a·b ≥ c·d, in 128 bits."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        a, b, c, d = (builder.sext(argument, ir.IntType(128)) for argument in arguments)
        return builder.icmp_signed(">=", builder.mul(a, b), builder.mul(c, d))

    return types.boolean(types.int64, types.int64, types.int64, types.int64), generate


@helper
def mix(value: int) -> int:
    """A bijection on 64 bits that hides any pattern in its inputs (SplitMix64's finaliser)."""
    bits = np.uint64(value) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return np.int64(bits ^ bits >> np.uint64(31))  # type: ignore[return-value]


@helper
def wide(value: Any) -> int:
    """As 64 bits, so that a helper is compiled for one type of integer only."""
    return np.int64(value)  # type: ignore[return-value]


@helper
def bits_apart(one: Ints, other: Ints) -> int:
    distance = wide(popcount(np.uint32(one[-1] ^ other[len(one) - 1]))) if len(one) & 1 else 0
    for pair in range(len(one) >> 1):
        distance += popcount(long_at(one, 2 * pair) ^ long_at(other, 2 * pair))
    return distance


@helper
def block_distances(blocks: Ints, block: int, code: Ints) -> Lanes:
    """From one code to each of a block's. The number of words is even."""
    words, distances = blocks.shape[1], splat(np.int32(0))

    def apart(word: int) -> Lanes:
        return load(blocks, (block * words + word) * LANES) ^ element(code, word)

    def four(word: int) -> tuple[Lanes, ...]:
        return apart(word), apart(word + 1), apart(word + 2), apart(word + 3)

    for word in range(0, words & -8, 8):
        distances += total_bits(four(word) + four(word + 4))
    if words & 4:
        distances += total_bits(four(words & -8))
    if words & 2:
        distances += total_bits((apart(words - 2), apart(words - 1)))
    return distances


@helper
def short_code(code: Ints) -> tuple[Lanes, ...]:
    """A code of `SHORT_WORDS` as lanes, which then stay in registers."""

    def word(at: int) -> Lanes:
        return splat(element(code, min(at, len(code) - 1)))

    return word(0), word(1), word(2), word(3), word(4), word(5), word(6), word(7)


@helper
def short_distances(blocks: Ints, block: int, code: tuple[Lanes, ...]) -> Lanes:
    """`block_distances` for a `short_code`."""

    def apart(word: int, own: Lanes) -> Lanes:
        return load(blocks, (block * SHORT_WORDS + word) * LANES) ^ own

    a, b, c, d, e, f, g, h = code
    first_half = apart(0, a), apart(1, b), apart(2, c), apart(3, d)
    return total_bits((*first_half, apart(4, e), apart(5, f), apart(6, g), apart(7, h)))


@helper
def rank_of(values: Ints | Longs, low: int, high: int, value: int) -> int:
    """The first position in [low, high) of a rising array that holds `value` or more."""
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if element(values, middle) < value else (low, middle)
    return low


@helper
def is_listed(values: Longs, start: int, end: int, value: int) -> bool:
    """Whether the sorted run `values[start:end]` has the value."""
    at = rank_of(values, start, end, value)
    return bool(at < end and values[at] == value)


@helper
def fibonacci_hash(number: int) -> int:
    """A multiple of the golden ratio, in 32 bits. Any run of numbers spreads evenly over them."""
    return number * 0x9E3779B1 & 0xFFFFFFFF
