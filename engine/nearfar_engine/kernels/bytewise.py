"""Arithmetic on the bytes and halves inside each 32-bit lane, by the CPU's best instruction."""

from collections.abc import Callable
from functools import reduce
from itertools import chain
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from nearfar_engine.kernels.lanes import HALF, INT32, LANES, call, primitive, shuffle, spread
from nearfar_engine.kernels.target import has

Terms = list[tuple[Any, Any]]
"""Codes and their weights."""

BYTES = ir.VectorType(ir.IntType(8), 4 * LANES)
_HALF = ir.VectorType(INT32, HALF)


def _by_halves(builder: Any, operation: Callable[..., Any], *vectors: Any) -> Any:
    """Apply a 256-bit operation to both halves of its operands, unless they are halves."""
    if vectors[0].type.count == HALF:
        return operation(*vectors)
    halves = [
        operation(*(shuffle(builder, vector, vector, picks) for vector in vectors))
        for picks in (range(HALF), range(HALF, LANES))
    ]
    return shuffle(builder, halves[0], halves[1], range(LANES))


def _avx512_vnni(builder: Any, sums: Any, codes: Any, weights: Any) -> Any:
    return call(builder, "llvm.x86.avx512.vpdpbusd.512", sums.type, sums, codes, weights)


def _avx_vnni(builder: Any, *operands: Any) -> Any:
    def half(*parts: Any) -> Any:
        return call(builder, "llvm.x86.avx512.vpdpbusd.256", _HALF, *parts)

    return _by_halves(builder, half, *operands)


def _avx2(builder: Any, sums: Any, terms: Terms) -> Any:
    """All terms add up in 16 bits, and only their sum is widened."""
    octets, shorts = ir.VectorType(ir.IntType(8), 32), ir.VectorType(ir.IntType(16), 16)

    def half(sums: Any, *factors: Any) -> Any:
        factors = tuple(builder.bitcast(factor, octets) for factor in factors)
        pairs = [
            call(builder, "llvm.x86.avx2.pmadd.ub.sw", shorts, *factors[at : at + 2])
            for at in range(0, len(factors), 2)
        ]
        narrow, ones = reduce(builder.add, pairs), ir.Constant(shorts, [1] * 16)
        return builder.add(sums, call(builder, "llvm.x86.avx2.pmadd.wd", _HALF, narrow, ones))

    return _by_halves(builder, half, sums, *chain.from_iterable(terms))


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


def _in_turn(add: Callable[..., Any]) -> Callable[[Any, Any, Terms], Any]:
    return lambda builder, sums, terms: reduce(lambda s, term: add(builder, s, *term), terms, sums)


_BY_FEATURE = {"avx512vnni": _in_turn(_avx512_vnni), "avxvnni": _in_turn(_avx_vnni), "avx2": _avx2}
INSTRUCTION_SET = next(filter(has, _BY_FEATURE), "portable")
_add_terms = _BY_FEATURE.get(INSTRUCTION_SET, _in_turn(_portable))

SUMS_ARE_NARROW = INSTRUCTION_SET == "avx2"
"""Whether `add_products` is right only while, in each half of a lane, its sum fits in 16 bits."""


@primitive
def add_products(_typing: Any, sums: Any, codes: Any, weights: Any) -> Any:
    """Add to each lane the dot product of its unsigned code bytes with signed bytes.

    Both are tuples, of one length. A weight is one word for all lanes, or lanes itself.
    """

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        lanes, factors = (cgutils.unpack_tuple(builder, argument) for argument in arguments[1:])
        if weights.dtype == types.int32:
            factors = [spread(builder, word, sums.count) for word in factors]
        return _add_terms(builder, arguments[0], list(zip(lanes, factors, strict=True)))

    return sums(sums, codes, weights), generate


def sum_bytes(builder: Any, octets: Any) -> Any:
    """Generate the sum of each lane's unsigned bytes."""
    lanes = ir.VectorType(INT32, LANES)
    term = builder.bitcast(octets, lanes), ir.Constant(lanes, [0x01010101] * LANES)
    return _add_terms(builder, ir.Constant(lanes, None), [term])


@primitive
def look_up(_typing: Any, tables: Any, _indices: Any) -> Any:
    """Replace each byte, which is below 16, by that byte of the same quarter of `tables`."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        def half(*operands: Any) -> Any:
            octets = ir.VectorType(ir.IntType(8), 32)
            found = call(
                builder,
                "llvm.x86.avx2.pshuf.b",
                octets,
                *(builder.bitcast(operand, octets) for operand in operands),
            )
            return builder.bitcast(found, _HALF)

        if has("avx2"):
            return _by_halves(builder, half, *arguments)
        return builder.bitcast(_look_up_each(builder, *arguments), arguments[0].type)

    return tables(tables, tables), generate


def _look_up_each(builder: Any, tables: Any, indices: Any) -> Any:
    """A form in which LLVM recognises the CPU's own instruction, if there is one."""
    tables, indices, quarters = builder.bitcast(tables, BYTES), builder.bitcast(indices, BYTES), []
    for first in range(0, 64, 16):
        table, own = (shuffle(builder, v, v, range(first, first + 16)) for v in (tables, indices))
        found = ir.Constant(table.type, None)
        for at in map(INT32, range(16)):
            entry = builder.extract_element(table, builder.extract_element(own, at))
            found = builder.insert_element(found, entry, at)
        quarters.append(found)
    low, high = (shuffle(builder, quarters[at], quarters[at + 1], range(32)) for at in (0, 2))
    return shuffle(builder, low, high, range(64))


@primitive
def add_quarters(_typing: Any, even: Any, _odd: Any) -> Any:
    """From 16-bit sums of the even and the odd bytes of four quarters, to a total for each byte."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        folded = []
        for vector in arguments:
            sums = builder.bitcast(vector, ir.VectorType(ir.IntType(16), 2 * LANES))
            for half in (16, 8):
                lower = shuffle(builder, sums, sums, range(half))
                sums = builder.add(lower, shuffle(builder, sums, sums, range(half, 2 * half)))
            folded.append(sums)
        woven = [lane // 2 + lane % 2 * 8 for lane in range(LANES)]
        return builder.zext(shuffle(builder, folded[0], folded[1], woven), arguments[0].type)

    return even(even, even), generate


@primitive
def nonzero_bytes(_typing: Any, lanes: Any) -> Any:
    """An integer with a bit for each of the 64 bytes."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        octets = builder.bitcast(arguments[0], BYTES)
        flags = builder.icmp_unsigned("!=", octets, ir.Constant(BYTES, None))
        return builder.bitcast(flags, ir.IntType(64))

    return types.int64(lanes), generate


@primitive
def byte_gaps(_typing: Any, codes: Any, _word: Any) -> Any:
    """The absolute differences between each lane's unsigned bytes and those of one word."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        left = builder.bitcast(arguments[0], BYTES)
        right = builder.bitcast(spread(builder, arguments[1]), BYTES)
        larger = call(builder, f"llvm.umax.v{4 * LANES}i8", BYTES, left, right)
        smaller = call(builder, f"llvm.umin.v{4 * LANES}i8", BYTES, left, right)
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
