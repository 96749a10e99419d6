"""Bit strings in their five encodings. The server reads them with this module too.

A decoded code is big-endian bytes, right-aligned as a number is, and bit 0 is its leftmost.
"""

import base64
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from nearfar._columns import listed
from nearfar._errors import InvalidRequestError

Encoding = Literal["hex", "base64", "bits", "int", "positions"]
LocalEncoding = Encoding | Literal["bytes", "packbits"]
"""The SDK also takes packed bytes: right-aligned, or left-aligned as `np.packbits` gives them."""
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


def _from_bytes(code: Any, _bits: int) -> bytes:
    return bytes(code if isinstance(code, list) else memoryview(code))


def _from_packbits(code: Any, bits: int) -> bytes:
    number, padding = divmod(int.from_bytes(data := _from_bytes(code, bits)), 1 << -bits % 8)
    if padding:
        raise ValueError
    return number.to_bytes(len(data))


def _is_integer(value: object) -> bool:
    return type(value) is int or (isinstance(value, Integral) and not isinstance(value, bool))


_DECODERS: dict[str, Callable[[Any, int], bytes]] = {
    "hex": _from_hex,
    "base64": _from_base64,
    "bits": _from_bits,
    "int": _from_int,
    "positions": _from_positions,
    "bytes": _from_bytes,
    "packbits": _from_packbits,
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
        "packbits": f"{width_of(bits)} bytes whose last {-bits % 8} bits are 0",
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
                f"codes: row {row} has a bit set outside the {bits} right-aligned bits; "
                "the padding goes on the left. np.packbits puts it on the right, so for its "
                'bytes pass encoding="packbits" to the SDK'
            )
        packed += data
    return np.frombuffer(packed, np.uint8).reshape(-1, width)


def packed_codes(codes: Codes, encoding: LocalEncoding | None, bits: int) -> NDArray[np.uint8]:
    """The codes as right-aligned bytes, one a row.

    Without an encoding, the type tells: bytes, hex strings, integers, or NumPy rows of bits or of
    packed bytes.
    """
    if encoding not in (None, *_DECODERS):
        raise InvalidRequestError(f"encoding: expected one of {', '.join(_DECODERS)}")
    if encoding is None and isinstance(codes, np.ndarray):
        if codes.ndim == 2:
            return _from_matrix(codes, bits)
        if codes.dtype == np.uint8 and bits > 8 and codes.size in (bits, width_of(bits)):
            raise InvalidRequestError(
                "codes: this looks like the bytes or bits of one code; put it in a list, "
                'or pass encoding="int" if each number is a code'
            )
    rows = listed(codes, "codes")
    first = rows[0] if rows else ""
    is_matrix = isinstance(first, np.ndarray) and (first.dtype == np.uint8 or first.size == bits)
    if encoding is None and is_matrix:
        if any(np.shape(row) != np.shape(first) for row in rows):
            raise InvalidRequestError("codes: expected rows of equal length")
        return _from_matrix(np.array(rows), bits)
    if encoding is None and isinstance(first, list):
        raise InvalidRequestError(
            'codes: for lists, pass encoding="positions", "bytes" or "packbits"; '
            "or give a NumPy matrix of bits"
        )
    guess = "hex" if isinstance(first, str) else "int" if _is_integer(first) else "bytes"
    packed = decode(rows, encoding or guess, bits)
    if encoding is None:
        check_padding(rows, guess, bits)
    return packed


def check_padding(codes: Sequence[Any], encoding: str, bits: int) -> None:
    """For an encoding that was only assumed: refuse whole bytes that could just as well be padded
    on the right, as by `np.packbits`. Reading them the wrong way would give false negatives."""
    has_spare_digit = encoding == "hex" and -bits % 8 >= 4
    if not (has_spare_digit or (encoding == "bytes" and bits % 8)):
        return
    packed = decode(codes, encoding, bits)
    if has_spare_digit and any(len(code) % 2 for code in codes):
        return
    if packed.any() and not (packed[:, -1] % (1 << -bits % 8)).any():
        raise InvalidRequestError(
            "codes: these have zeros at both ends, so their padding may be on either side. If it "
            f"is on the left, set `encoding` to `{encoding}`. If np.packbits made them, give its "
            "bytes to the SDK or to an import, with the `encoding` `packbits`"
        )


def _from_matrix(codes: NDArray[Any], bits: int) -> NDArray[np.uint8]:
    padding = -bits % 8
    if codes.shape[1:] == (bits,) and np.isin(codes, (0, 1)).all():
        return np.packbits(np.pad(codes.astype(np.uint8), ((0, 0), (padding, 0))), axis=1)
    if codes.dtype != np.uint8 or codes.shape[1:] != (width_of(bits),):
        raise InvalidRequestError(
            f"codes: expected rows of {bits} zeros and ones, or of {width_of(bits)} uint8 bytes"
        )
    return packed_codes([row.tobytes() for row in codes], None, bits)
