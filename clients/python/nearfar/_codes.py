"""Bit strings in their five encodings. The server reads them with this module too.

A decoded code is big-endian bytes, right-aligned as a number is, and bit 0 is its leftmost.
"""

import base64
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from nearfar._encoding import listed
from nearfar._errors import InvalidRequestError

Encoding = Literal["hex", "base64", "bits", "int", "positions"]
Codes = Iterable[Any] | NDArray[Any]


def _from_hex(code: str, bits: int) -> bytes:
    if len(code) not in (-(-bits // 4), 2 * width_of(bits)) or not code.isalnum():
        raise ValueError
    return bytes.fromhex("0" * (len(code) % 2) + code)


def _from_base64(code: str, _bits: int) -> bytes:
    return base64.b64decode(str.encode(code), validate=True)


def _from_bits(code: str, bits: int) -> bytes:
    if len(code) != bits or code.strip("01"):
        raise ValueError
    return int(code, 2).to_bytes(width_of(bits))


def _from_int(code: int, bits: int) -> bytes:
    if not _is_integer(code) or not -(1 << bits - 1) <= int(code) < 1 << bits:
        raise ValueError
    return (int(code) % (1 << bits)).to_bytes(width_of(bits))


def _from_positions(code: Iterable[int], bits: int) -> bytes:
    packed = bytearray(width_of(bits))
    for position in listed(code, ""):
        if not _is_integer(position) or not 0 <= position < bits:
            raise ValueError
        byte, bit = divmod(int(position) + -bits % 8, 8)
        packed[byte] |= 0x80 >> bit
    return bytes(packed)


def _is_integer(value: object) -> bool:
    return type(value) is int or (isinstance(value, Integral) and not isinstance(value, bool))


_DECODERS: dict[str, Callable[[Any, int], bytes]] = {
    "hex": _from_hex,
    "base64": _from_base64,
    "bits": _from_bits,
    "int": _from_int,
    "positions": _from_positions,
    "bytes": lambda code, _bits: bytes(memoryview(code)),
}


def width_of(bits: int) -> int:
    return -(-bits // 8)


def _form(encoding: str, bits: int) -> str:
    return {
        "hex": f"{-(-bits // 4)} hex digits",
        "base64": f"base64 of {width_of(bits)} bytes",
        "bits": f"a string of {bits} zeros and ones",
        "int": f"an integer from -2^{bits - 1} to 2^{bits} - 1",
        "positions": f"a list of positions from 0 to {bits - 1}",
        "bytes": f"{width_of(bits)} bytes",
    }[encoding]


def decode(codes: Sequence[Any], encoding: str, bits: int, first_row: int = 0) -> NDArray[np.uint8]:
    """[code, byte]"""
    read, width, packed = _DECODERS[encoding], width_of(bits), bytearray()
    for row, code in enumerate(codes, first_row):
        try:
            data = read(code, bits)
        except (ValueError, TypeError, AttributeError):
            data = b""
        if len(data) != width:
            raise InvalidRequestError(f"codes: row {row}: expected {_form(encoding, bits)}")
        if bits % 8 and data[0] >> bits % 8:
            raise InvalidRequestError(
                f"codes: row {row} has a bit set outside the {bits} right-aligned bits"
            )
        packed += data
    return np.frombuffer(packed, np.uint8).reshape(-1, width)


def as_bytes(codes: Codes, encoding: Encoding | None, bits: int) -> NDArray[np.uint8]:
    """Without an encoding, the type tells: bytes, hex strings, integers, or a NumPy matrix of bits
    or of packed bytes."""
    if encoding not in (None, *_DECODERS):
        raise InvalidRequestError("encoding: expected hex, base64, bits, int or positions")
    if encoding is None and isinstance(codes, np.ndarray) and codes.ndim == 2:
        if codes.shape[1] == bits and np.isin(codes, (0, 1)).all():
            return np.packbits(np.pad(codes.astype(np.uint8), ((0, 0), (-bits % 8, 0))), axis=1)
        if codes.dtype == np.uint8 and codes.shape[1] == width_of(bits):
            return decode([row.tobytes() for row in codes], "bytes", bits)
        raise InvalidRequestError(
            f"codes: expected rows of {bits} zeros and ones, or of {width_of(bits)} uint8 bytes"
        )
    rows = listed(codes, "codes")
    first = rows[0] if rows else ""
    guess = "hex" if isinstance(first, str) else "int" if _is_integer(first) else "bytes"
    return decode(rows, encoding or guess, bits)
