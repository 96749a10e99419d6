"""Arithmetic on the bytes and halves inside each 32-bit lane, by the CPU's best instruction."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core.codegen import get_host_cpu_features

from nearfar_engine.kernels.lanes import INT32, LANES, LanesType, call, primitive, shuffle, spread

_BYTES = ir.VectorType(ir.IntType(8), 4 * LANES)
_HALF = ir.VectorType(INT32, LANES // 2)


def _by_halves(builder: Any, operation: Callable[..., Any], *vectors: Any) -> Any:
    """Apply a 256-bit operation to both halves of its operands."""
    halves = [
        operation(*(shuffle(builder, vector, vector, picks) for vector in vectors))
        for picks in (range(LANES // 2), range(LANES // 2, LANES))
    ]
    return shuffle(builder, halves[0], halves[1], range(LANES))


def _avx512_vnni(builder: Any, sums: Any, codes: Any, weights: Any) -> Any:
    return call(builder, "llvm.x86.avx512.vpdpbusd.512", sums.type, sums, codes, weights)


def _avx_vnni(builder: Any, *operands: Any) -> Any:
    def half(*parts: Any) -> Any:
        return call(builder, "llvm.x86.avx512.vpdpbusd.256", _HALF, *parts)

    return _by_halves(builder, half, *operands)


def _avx2(builder: Any, *operands: Any) -> Any:
    octets, shorts = ir.VectorType(ir.IntType(8), 32), ir.VectorType(ir.IntType(16), 16)

    def half(sums: Any, codes: Any, weights: Any) -> Any:
        factors = builder.bitcast(codes, octets), builder.bitcast(weights, octets)
        pairs = call(builder, "llvm.x86.avx2.pmadd.ub.sw", shorts, *factors)
        ones = ir.Constant(shorts, [1] * 16)
        return builder.add(sums, call(builder, "llvm.x86.avx2.pmadd.wd", _HALF, pairs, ones))

    return _by_halves(builder, half, *operands)


def _portable(builder: Any, sums: Any, codes: Any, weights: Any) -> Any:
    """Even and odd bytes as 16-bit products, a form that SSE2 and NEON both vectorise."""
    shorts, wide = ir.VectorType(ir.IntType(16), 2 * LANES), ir.VectorType(INT32, 2 * LANES)
    eight = ir.Constant(shorts, [8] * 2 * LANES)
    codes, weights = builder.bitcast(codes, shorts), builder.bitcast(weights, shorts)
    for unsigned, signed in (
        (builder.shl(codes, eight), builder.shl(weights, eight)),
        (codes, weights),
    ):
        products = builder.mul(
            builder.sext(builder.lshr(unsigned, eight), wide),
            builder.sext(builder.ashr(signed, eight), wide),
        )
        even, odd = (shuffle(builder, products, products, range(at, 2 * LANES, 2)) for at in (0, 1))
        sums = builder.add(sums, builder.add(even, odd))
    return sums


_BY_FEATURE: dict[str, Callable[..., Any]] = {
    "avx512vnni": _avx512_vnni,
    "avxvnni": _avx_vnni,
    "avx2": _avx2,
}


def _instruction_set() -> str:
    """The best choice among the features that Numba compiles for, which a user may narrow."""
    config: Any = numba.config
    features = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    return next((name for name in _BY_FEATURE if f"+{name}" in features.split(",")), "portable")


INSTRUCTION_SET = _instruction_set()

MAX_WEIGHT = 63 if INSTRUCTION_SET == "avx2" else 127
"""The largest weight that `add_products` takes. AVX2 saturates a pair of products at 2^15."""


@primitive
def add_products(_typing: Any, sums: Any, codes: Any, weights: Any) -> Any:
    """Add to each lane the dot product of its unsigned code bytes with four signed bytes, which
    are one word for all lanes, or lanes themselves."""
    is_word = not isinstance(weights, LanesType)

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        multiply: Callable[..., Any] = _BY_FEATURE.get(INSTRUCTION_SET, _portable)
        factors = spread(builder, arguments[2]) if is_word else arguments[2]
        return multiply(builder, arguments[0], arguments[1], factors)

    return sums(sums, codes, types.int32 if is_word else weights), generate


@primitive
def byte_gaps(_typing: Any, codes: Any, _word: Any) -> Any:
    """The absolute differences between each lane's unsigned bytes and those of one word."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        left = builder.bitcast(arguments[0], _BYTES)
        right = builder.bitcast(spread(builder, arguments[1]), _BYTES)
        larger = call(builder, f"llvm.umax.v{4 * LANES}i8", _BYTES, left, right)
        smaller = call(builder, f"llvm.umin.v{4 * LANES}i8", _BYTES, left, right)
        return builder.bitcast(builder.sub(larger, smaller), arguments[0].type)

    return codes(codes, types.int32), generate


@primitive
def least_halves(_typing: Any, least: Any, _factors: Any, _words: Any) -> Any:
    """In each 16-bit half of each lane, the lesser of `least` and a product that wraps around."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        shorts = ir.VectorType(ir.IntType(16), 2 * LANES)
        held, factors, words = (builder.bitcast(vector, shorts) for vector in arguments)
        lesser = call(
            builder, f"llvm.smin.v{2 * LANES}i16", shorts, held, builder.mul(factors, words)
        )
        return builder.bitcast(lesser, arguments[0].type)

    return least(least, least, least), generate
