"""Arithmetic on the bytes and halves inside each 32-bit lane, by the CPU's best instruction."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types

from nearfar_engine.kernels.lanes import (
    HALF,
    INT32,
    LANES,
    LanesType,
    call,
    primitive,
    shuffle,
    spread,
)
from nearfar_engine.kernels.target import has

BYTES = ir.VectorType(ir.IntType(8), 4 * LANES)
_BYTE, _SHORT = ir.IntType(8), ir.IntType(16)
_NAMES = {
    "multiply bytes": {HALF: "avx2.pmadd.ub.sw", LANES: "avx512.pmaddubs.w.512"},
    "multiply shorts": {HALF: "avx2.pmadd.wd", LANES: "avx512.pmaddw.d.512"},
    "add byte products": {HALF: "avx512.vpdpbusd.256", LANES: "avx512.vpdpbusd.512"},
    "look up": {HALF: "avx2.pshuf.b", LANES: "avx512.pshuf.b.512"},
}
"""LLVM's names for x86 instructions, by the lanes in a register."""


def _by_registers(builder: Any, operation: Callable[..., Any], *vectors: Any) -> Any:
    """Apply an operation to whole vectors, or to their halves if a register holds no more."""
    if has("avx512bw"):
        return operation(*vectors)
    halves = [
        operation(*(shuffle(builder, vector, vector, picks) for vector in vectors))
        for picks in (range(HALF), range(HALF, LANES))
    ]
    return shuffle(builder, halves[0], halves[1], range(LANES))


def _x86(builder: Any, name: str, takes: Any, gives: Any, *registers: Any) -> Any:
    """An instruction that reads 32-bit lanes as numbers of one width, and writes another."""
    kind = registers[0].type
    operands = (builder.bitcast(register, _cut(kind, takes)) for register in registers)
    result = call(builder, f"llvm.x86.{_NAMES[name][kind.count]}", _cut(kind, gives), *operands)
    return builder.bitcast(result, kind)


def _cut(lanes: Any, part: Any) -> Any:
    return ir.VectorType(part, lanes.count * INT32.width // part.width)


def _vnni(builder: Any, *operands: Any) -> Any:
    def add(*registers: Any) -> Any:
        return _x86(builder, "add byte products", INT32, INT32, *registers)

    return _by_registers(builder, add, *operands)


def _narrow(builder: Any, *operands: Any) -> Any:
    """Each half of a lane keeps a 16-bit sum of its own."""

    def add(sums: Any, *factors: Any) -> Any:
        pairs = _x86(builder, "multiply bytes", _BYTE, _SHORT, *factors)
        terms = (builder.bitcast(term, _cut(sums.type, _SHORT)) for term in (sums, pairs))
        return builder.bitcast(builder.add(*terms), sums.type)

    return _by_registers(builder, add, *operands)


def _pair_products(builder: Any, left: Any, right: Any) -> Any:
    """Multiply two vectors of signed 16-bit numbers, and add neighbouring products in 32 bits."""
    wide = ir.VectorType(INT32, 2 * LANES)
    products = builder.mul(builder.sext(left, wide), builder.sext(right, wide))
    even, odd = (shuffle(builder, products, products, range(at, 2 * LANES, 2)) for at in (0, 1))
    return builder.add(even, odd)


def _portable(builder: Any, sums: Any, codes: Any, weights: Any) -> Any:
    """Even and odd bytes as 16-bit products, a form that SSE2 and NEON both vectorise."""
    shorts = ir.VectorType(_SHORT, 2 * LANES)
    eight = ir.Constant(shorts, [8] * 2 * LANES)
    codes, weights = builder.bitcast(codes, shorts), builder.bitcast(weights, shorts)
    for unsigned, signed in (
        (builder.shl(codes, eight), builder.shl(weights, eight)),
        (codes, weights),
    ):
        factors = builder.lshr(unsigned, eight), builder.ashr(signed, eight)
        sums = builder.add(sums, _pair_products(builder, *factors))
    return sums


_BY_FEATURE: dict[str, Callable[..., Any]] = {
    "avx512vnni": _vnni,
    "avx512bw": _narrow,
    "avxvnni": _vnni,
    "avx2": _narrow,
}
INSTRUCTION_SET = next(filter(has, _BY_FEATURE), "portable")
_add_products = _BY_FEATURE.get(INSTRUCTION_SET) or _portable

SUMS_ARE_NARROW = _add_products is _narrow
"""Whether a partial sum is right only while, in each half of a lane, it fits in 16 bits."""


@primitive
def add_products(_typing: Any, partial: Any, codes: Any, weights: Any) -> Any:
    """Add to each lane's partial sum the dot product of its unsigned code bytes with signed bytes.

    `weights` is one word for all lanes, or lanes itself. Partial sums start from zero, and
    `finish` turns them into numbers.
    """

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        factors = spread(builder, arguments[2]) if weights == types.int32 else arguments[2]
        return _add_products(builder, arguments[0], arguments[1], factors)

    return partial(partial, codes, weights), generate


def _finish(builder: Any, partial: Any) -> Any:
    def add_halves(sums: Any) -> Any:
        ones = ir.Constant(sums.type, [0x00010001] * sums.type.count)
        return _x86(builder, "multiply shorts", _SHORT, INT32, sums, ones)

    return _by_registers(builder, add_halves, partial) if SUMS_ARE_NARROW else partial


@primitive
def finish(_typing: Any, partial: Any) -> Any:
    """The totals of partial sums."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return _finish(builder, arguments[0])

    return partial(partial), generate


def sum_bytes(builder: Any, octets: Any) -> Any:
    """Generate the sum of each lane's unsigned bytes."""
    lanes = ir.VectorType(INT32, LANES)
    factors = builder.bitcast(octets, lanes), ir.Constant(lanes, [0x01010101] * LANES)
    return _finish(builder, _add_products(builder, ir.Constant(lanes, None), *factors))


@primitive
def look_up(_typing: Any, tables: Any, _indices: Any) -> Any:
    """Replace each byte, which is below 16, by that byte of the same quarter of `tables`."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        def find(*registers: Any) -> Any:
            return _x86(builder, "look up", _BYTE, _BYTE, *registers)

        if has("avx2"):
            return _by_registers(builder, find, *arguments)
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
def high_nibbles(_typing: Any, lanes: Any) -> Any:
    """The upper four bits of each byte, moved down. Some CPUs need one instruction for it."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        octets = builder.lshr(builder.bitcast(arguments[0], BYTES), BYTES([4] * BYTES.count))
        return builder.bitcast(octets, arguments[0].type)

    return lanes(lanes), generate


@primitive
def add_quarters(_typing: Any, lanes: Any) -> Any:
    """16-bit lanes: for each of a quarter's unsigned bytes, its total over the four quarters."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        sums = builder.bitcast(arguments[0], BYTES)
        sums = builder.zext(sums, ir.VectorType(ir.IntType(16), 4 * LANES))
        for half in (2 * LANES, LANES):
            lower = shuffle(builder, sums, sums, range(half))
            sums = builder.add(lower, shuffle(builder, sums, sums, range(half, 2 * half)))
        return sums

    return LanesType(types.int16)(lanes), generate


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


@primitive
def half_products(_typing: Any, lanes: Any, _word: Any) -> Any:
    """The dot product of each lane's two signed 16-bit halves with those of one word.

    LLVM knows this form, and makes it one instruction where the CPU has that.
    """

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        shorts = ir.VectorType(_SHORT, 2 * LANES)
        factors = arguments[0], spread(builder, arguments[1])
        return _pair_products(builder, *(builder.bitcast(factor, shorts) for factor in factors))

    return lanes(lanes, types.int32), generate
