"""Sixteen numbers as one value, so that a SIMD kernel reads like scalar code.

Lanes add, subtract, multiply, mask and shift with one another and with scalars. LLVM splits
them over whatever registers the CPU has, and they give the same bits on every CPU.
"""

import operator
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from nearfar_engine.kernels.target import has

LANES, HALF = 16, 8
Lanes = Any
"""A vector of `LANES` numbers inside a kernel."""

INT32 = ir.IntType(32)
LANE_NUMBERS = np.arange(LANES, dtype=np.int32)


class LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, count: int = LANES) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"lanes({dtype}, {count})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: LanesType) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def primitive(define: Callable[..., Any]) -> Callable[..., Any]:
    """An intrinsic: `define` maps argument types to a signature and a code generator."""
    return cast(Callable[..., Any], intrinsic(define))


def shuffle(builder: Any, left: Any, right: Any, picks: range | list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(INT32, len(picks)), list(picks))
    return builder.shuffle_vector(left, right, mask)


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def spread(builder: Any, scalar: Any, count: int = LANES) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, count), None)
    return shuffle(builder, builder.insert_element(empty, scalar, INT32(0)), empty, [0] * count)


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, like: LanesType) -> Any:
    if isinstance(kind, LanesType):
        return value
    return spread(builder, context.cast(builder, value, kind, like.dtype), like.count)


def address_of(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


def _store(builder: Any, address: Any, vector: Any) -> None:
    builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=1)


def _define_operator(symbol: Any, on_floats: str, on_integers: str) -> None:
    @type_callable(symbol)  # type: ignore[untyped-decorator]
    def infer(_context: Any) -> Any:
        return lambda left, right: left if isinstance(left, LanesType) else None

    @lower_builtin(symbol, LanesType, LanesType)  # type: ignore[untyped-decorator]
    @lower_builtin(symbol, LanesType, types.Number)  # type: ignore[untyped-decorator]
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = signature.return_type
        right = _as_lanes(context, builder, arguments[1], signature.args[1], kind)
        instruction = on_floats if isinstance(kind.dtype, types.Float) else on_integers
        return getattr(builder, instruction)(arguments[0], right)


_define_operator(operator.add, "fadd", "add")
_define_operator(operator.iadd, "fadd", "add")
_define_operator(operator.sub, "fsub", "sub")
_define_operator(operator.mul, "fmul", "mul")
_define_operator(operator.and_, "", "and_")
_define_operator(operator.or_, "", "or_")
_define_operator(operator.xor, "", "xor")
_define_operator(operator.lshift, "", "shl")
_define_operator(operator.rshift, "", "ashr")


@primitive
def splat(_typing: Any, value: Any) -> Any:
    """The value in every lane."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return spread(builder, arguments[0])

    return LanesType(value)(value), generate


def _loading(count: int) -> Callable[..., Any]:
    def read(_typing: Any, array: Any, _offset: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vector = context.get_value_type(signature.return_type)
            address = address_of(context, builder, signature, arguments)
            return builder.load(builder.bitcast(address, vector.as_pointer()), align=1)

        return LanesType(array.dtype, count)(array, types.intp), generate

    return primitive(read)


# The lanes that start at a flat offset in a contiguous array. Bounds are not checked.
load = _loading(LANES)
# Half as many, for the operators, the comparisons and `store`.
load_half = _loading(HALF)


@primitive
def store(_typing: Any, array: Any, _offset: Any, lanes: Any) -> Any:
    """Write lanes at a flat offset in a contiguous array. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _store(builder, address_of(context, builder, signature, arguments), arguments[2])

    return types.void(array, types.intp, LanesType(array.dtype, lanes.count)), generate


@primitive
def element(_typing: Any, array: Any, _offset: Any) -> Any:
    """The number at a flat offset, without the test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(address_of(context, builder, signature, arguments))

    return array.dtype(array, types.intp), generate


@primitive
def long_at(_typing: Any, words: Any, _offset: Any) -> Any:
    """The two 32-bit words at a flat offset, as one number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = address_of(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, ir.IntType(64).as_pointer()), align=1)

    return types.int64(words, types.intp), generate


@primitive
def prefetch(_typing: Any, array: Any, _offset: Any) -> Any:
    """Start to fetch the cache line at a flat offset. Any offset is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = address_of(context, builder, signature, arguments)
        for_reading, keep_near, is_data = INT32(0), INT32(3), INT32(1)
        pointer = builder.bitcast(address, cgutils.voidptr_t)
        call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, for_reading, keep_near, is_data)

    return types.void(array, types.intp), generate


def _conversion(instruction: str, dtype: Any) -> Callable[..., Any]:
    def convert(_typing: Any, lanes: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            if lanes.dtype == dtype:
                return arguments[0]
            vector = context.get_value_type(signature.return_type)
            return getattr(builder, instruction)(arguments[0], vector)

        return LanesType(dtype)(lanes), generate

    return primitive(convert)


to_float = _conversion("sitofp", types.float32)
to_double = _conversion("fpext", types.float64)


@primitive
def magnitude(_typing: Any, lanes: Any) -> Any:
    """The absolute value of floating-point lanes."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        name = f"llvm.fabs.v{LANES}f{lanes.dtype.bitwidth}"
        return call(builder, name, arguments[0].type, arguments[0])

    return lanes(lanes), generate


@primitive
def multiply_add(_typing: Any, lanes: Any, factor: Any, addend: Any) -> Any:
    """One instruction where the CPU has it, so its last bit can differ between CPUs."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        factors = _as_lanes(context, builder, arguments[1], factor, lanes)
        name = f"llvm.fmuladd.v{LANES}f{lanes.dtype.bitwidth}"
        return call(builder, name, factors.type, arguments[0], factors, arguments[2])

    return lanes(lanes, factor, addend), generate


@primitive
def minimum(_typing: Any, lanes: Any, _other: Any) -> Any:
    """The lesser of each pair of lanes. A NaN loses."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        stem = "minnum.v{}f{}" if isinstance(lanes.dtype, types.Float) else "smin.v{}i{}"
        name = f"llvm.{stem.format(LANES, lanes.dtype.bitwidth)}"
        return call(builder, name, arguments[0].type, *arguments)

    return lanes(lanes, lanes), generate


@primitive
def butterflies(_typing: Any, lanes: Any) -> Any:
    """The Walsh–Hadamard transform across the lanes of floats."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        vector = arguments[0]
        for stride in (1, 2, 4, 8):
            partners = shuffle(builder, vector, vector, [lane ^ stride for lane in range(LANES)])
            signs = ir.Constant(
                vector.type, [-1.0 if lane & stride else 1.0 for lane in range(LANES)]
            )
            # The product is exact, so the result is the same whether or not it is fused.
            vector = call(
                builder, f"llvm.fmuladd.v{LANES}f32", vector.type, vector, signs, partners
            )
        return vector

    return lanes(lanes), generate


@primitive
def total(_typing: Any, lanes: Any) -> Any:
    """The sum of floating-point lanes, by halves, so in the same order on every CPU."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        vector = arguments[0]
        while (half := vector.type.count // 2) > 0:
            lower = shuffle(builder, vector, vector, range(half))
            vector = builder.fadd(lower, shuffle(builder, vector, vector, range(half, 2 * half)))
        return builder.extract_element(vector, INT32(0))

    return lanes.dtype(lanes), generate


def _comparison(symbol: str) -> Callable[..., Any]:
    def compare(_typing: Any, lanes: Any, limit: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            limits = _as_lanes(context, builder, arguments[1], limit, lanes)
            on_floats = isinstance(lanes.dtype, types.Float)
            flags = (builder.fcmp_ordered if on_floats else builder.icmp_signed)(
                symbol, arguments[0], limits
            )
            return builder.zext(builder.bitcast(flags, ir.IntType(lanes.count)), ir.IntType(64))

        return types.int64(lanes, limit), generate

    return primitive(compare)


# Each gives an integer with one bit a lane. A NaN lane is neither at most nor at least.
at_most = _comparison("<=")
at_least = _comparison(">=")


@primitive
def lowest_bit(_typing: Any, bits: Any) -> Any:
    """The position of the lowest set bit."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.true_bit)

    return bits(bits), generate


@primitive
def store_where(_typing: Any, array: Any, _offset: Any, _lanes: Any, _flags: Any) -> Any:
    """Write side by side the 32-bit lanes whose bits are set in `flags`. All 16 may change."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, (vector, bits) = address_of(context, builder, signature, arguments), arguments[2:]
        vector = builder.bitcast(vector, ir.VectorType(INT32, LANES))
        if has("avx2") and not has("avx512f"):
            _store_by_table(context, builder, address, vector, bits)
            return
        bits = builder.trunc(bits, ir.IntType(LANES))
        flags = builder.bitcast(bits, ir.VectorType(ir.IntType(1), LANES))
        name = f"llvm.experimental.vector.compress.v{LANES}i32"
        _store(builder, address, call(builder, name, vector.type, vector, flags, vector))

    return types.void(array, types.intp, LanesType(array.dtype), types.int64), generate


def _store_by_table(context: Any, builder: Any, address: Any, vector: Any, bits: Any) -> None:
    """AVX2 has no instruction for it, so each half is permuted as a table says."""
    orders = (bytes(lane for lane in range(8) if flags >> lane & 1) for flags in range(256))
    table = context.insert_const_bytes(builder.module, b"".join(o.ljust(8, b"\0") for o in orders))
    table = builder.bitcast(table, ir.VectorType(ir.IntType(8), 8).as_pointer())
    for first in (0, 8):
        half = shuffle(builder, vector, vector, range(first, first + 8))
        flags = builder.and_(builder.lshr(bits, bits.type(first)), bits.type(255))
        order = builder.zext(builder.load(builder.gep(table, [flags]), align=1), half.type)
        _store(builder, address, call(builder, "llvm.x86.avx2.permd", half.type, half, order))
        address = builder.gep(address, [builder.ctpop(flags)])
