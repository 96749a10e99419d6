"""A filter's export: its format, and checking against it with NumPy alone."""

import hashlib
import os
import struct
from collections.abc import Generator, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from nearfar._codes import Codes, LocalEncoding, packed_codes
from nearfar._errors import InvalidRequestError

_MAGIC, _VERSION = b"NEARFARF", 1
_PREAMBLE = struct.Struct("<8sII")
"""The magic bytes, the version, and the length of the JSON header."""
_DIGEST_SIZE = 32
_AT_ONCE = 1 << 18


def exported(header: Mapping[str, Any], arrays: Iterable[NDArray[np.int32]]) -> Generator[bytes]:
    """The file, in pieces. The arrays are the filter's matrix, and then its signatures."""
    text, digest = orjson.dumps(header), hashlib.sha256()
    text += b" " * (-len(text) % 8)
    digest.update(piece := _PREAMBLE.pack(_MAGIC, _VERSION, len(text)) + text)
    yield piece
    for array in arrays:
        for start in range(0, array.size, _AT_ONCE):
            digest.update(piece := array.ravel()[start : start + _AT_ONCE].astype("<i4").tobytes())
            yield piece
    yield digest.digest()


class OfflineFilter:
    """An exported filter that checks codes locally, without a server.

    It gives the answers that the server gave at the time of the export.

    Attributes:
        bits: The length of a code, in bits.
        radius: The Hamming distance up to which a code is always reported as near.
        count: The number of codes that the filter held.
    """

    def __init__(self, source: bytes | str | os.PathLike[str]) -> None:
        """Load an export.

        Args:
            source: The bytes from `Filter.export`, or the path of a file that holds them.

        Raises:
            InvalidRequestError: The data is not a filter's export, is damaged, or has a newer
                format.
        """
        data = source if isinstance(source, bytes) else Path(source).read_bytes()
        if len(data) < _PREAMBLE.size + _DIGEST_SIZE or not data.startswith(_MAGIC):
            raise InvalidRequestError("this is not the export of a nearfar filter")
        _, version, length = _PREAMBLE.unpack_from(data)
        if version > _VERSION:
            raise InvalidRequestError(
                f"the export has format {version}; upgrade nearfar to read it"
            )
        content, start = memoryview(data)[:-_DIGEST_SIZE], _PREAMBLE.size + length
        if hashlib.sha256(content).digest() != data[-_DIGEST_SIZE:]:
            raise InvalidRequestError("the export is damaged or cut short; fetch it again")
        self._header = header = orjson.loads(content[_PREAMBLE.size : start])
        self.bits: int = header["bits"]
        self.radius: int = header["radius"]
        self.count: int = header["count"]
        words = np.frombuffer(content[start:], "<u4")
        cut = 0 if header["scheme"] == "raw" else self.bits * header["delta"]
        self._updates = words[:cut].reshape(-1, header["delta"]).astype(np.int64)
        self._signatures = words[cut:].reshape(self.count, header["words"])

    def check(self, codes: Codes, encoding: LocalEncoding | None = None) -> list[bool]:
        """Return for each code whether a stored code may be within `radius` of it. False is
        certain."""
        return [self._is_near(self._sign(one)) for one in packed_codes(codes, encoding, self.bits)]

    def _sign(self, code: NDArray[np.uint8]) -> NDArray[np.uint8]:
        header, packed = self._header, code[::-1]
        if header["scheme"] != "raw":
            updates = self._updates[
                np.flatnonzero(np.unpackbits(packed, bitorder="little"))
            ].ravel()
            sums = np.bincount(updates >> 1, 1 - 2 * (updates & 1), header["size"]).astype(np.int64)
            levels = sums % header["c_mod"] // header["c_div"]
            is_parity = header["scheme"] == "parity"
            packed = (
                np.packbits(levels, bitorder="little")
                if is_parity
                else levels.astype("<u2").view(np.uint8)
            )
        return np.pad(packed, (0, 4 * header["words"] - len(packed)))

    def _is_near(self, signature: NDArray[np.uint8]) -> bool:
        header, step = self._header, _AT_ONCE // self._header["words"] + 1
        for start in range(0, self.count, step):
            stored = self._signatures[start : start + step]
            if header["scheme"] == "counting":
                apart = np.abs(stored.view("<u2").astype(np.int64) - signature.view("<u2"))
                gaps = (
                    np.minimum(apart, header["c_mod"] // header["c_div"] - apart) * header["c_div"]
                )
            else:
                gaps = np.bitwise_count(stored ^ signature.view("<u4"))
            if gaps.sum(axis=1).min() <= header["threshold"]:
                return True
        return False
