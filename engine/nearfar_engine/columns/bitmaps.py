"""Bitmaps with a bit a row, and SIMD tests of 64 codes at a time.

Codes take one, two or four bytes each, little-endian, in an array of bytes.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types

from nearfar_engine.arrays import Bytes, Ints, Longs, Mask
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.jit import helper
from nearfar_engine.kernels.lanes import address_of, long_at, primitive, spread

WORD = 64
PADDING = 4 * WORD
"""The bytes that must follow the last code, since tests read whole words' worth."""


def _range_test(width: int) -> Callable[..., Any]:
    @primitive
    def test(_typing: Any, codes: Any, _at: Any, _first: Any, _count: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            code = ir.IntType(8 * width)
            address = address_of(context, builder, signature, arguments)
            pointer = builder.bitcast(address, ir.VectorType(code, WORD).as_pointer())
            first, count = (spread(builder, builder.trunc(n, code), WORD) for n in arguments[2:])
            # A code below `first` wraps around to a large number, so one comparison is enough.
            above = builder.sub(builder.load(pointer, align=1), first)
            return builder.bitcast(builder.icmp_unsigned("<", above, count), ir.IntType(WORD))

        return types.int64(codes, types.intp, types.int64, types.int64), generate

    return test


_test_bytes, _test_shorts, _test_words = map(_range_test, (1, 2, 4))


@helper
def mark_range(codes: Bytes, width: int, first: int, count: int, bitmap: Longs) -> None:
    """Set the bit of each code that is one of the `count` from `first` on."""
    if width == 1:
        for word in range(len(bitmap)):
            bitmap[word] |= _test_bytes(codes, WORD * word, first, count)
    elif width == 2:
        for word in range(len(bitmap)):
            bitmap[word] |= _test_shorts(codes, 2 * WORD * word, first, count)
    else:
        for word in range(len(bitmap)):
            bitmap[word] |= _test_words(codes, 4 * WORD * word, first, count)


@helper
def code_at(codes: Bytes, width: int, position: int) -> int:
    return wide(long_at(codes, width * position) & (1 << 8 * width) - 1)


@helper
def words_for(bits: int) -> int:
    return (bits + WORD - 1) // WORD


@helper
def set_bit(bitmap: Longs, position: int) -> None:
    bitmap[position >> 6] |= 1 << (position & 63)


@helper
def set_bits(bitmap: Longs, first: int, end: int) -> None:
    """Set the bits from `first` up to `end`, a word at a time."""
    while first < end:
        count = min(end - first, WORD - (first & 63))
        bitmap[first >> 6] |= ~(-2 << count - 1) << (first & 63)
        first += count


@helper
def clear_bit(bitmap: Longs, position: int) -> None:
    bitmap[position >> 6] &= ~(1 << (position & 63))


@helper
def has_bit(bitmap: Longs, position: int) -> bool:
    return bool(bitmap[position >> 6] >> (position & 63) & 1)


@primitive
def _store_flags(_typing: Any, mask: Any, _at: Any, _word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[2], ir.VectorType(ir.IntType(1), WORD))
        flags = builder.zext(bits, ir.VectorType(ir.IntType(8), WORD))
        address = address_of(context, builder, signature, arguments)
        builder.store(flags, builder.bitcast(address, flags.type.as_pointer()), align=1)

    return types.void(mask, types.intp, types.int64), generate


@helper
def unpack(bitmap: Longs, length: int, rows: Ints, mask: Mask) -> None:
    """Write each bit i below `length` to `mask[rows[i]]`, or if `rows` is empty to `mask[i]`."""
    if len(rows):
        for position in range(length):
            mask[rows[position]] = has_bit(bitmap, position)
        return
    whole = length // WORD
    for word in range(whole):
        _store_flags(mask, WORD * word, bitmap[word])
    for row in range(WORD * whole, length):
        mask[row] = has_bit(bitmap, row)
