"""A distance-sensitive filter."""

import base64
from collections.abc import Mapping
from typing import Any, Literal, TypedDict

import numpy as np
from numpy.typing import NDArray

from nearfar._codes import Codes, LocalEncoding, packed_codes
from nearfar._importing import Importer
from nearfar._info import FilterInfo
from nearfar._operations import Mode, Steps, operation
from nearfar._progress import Progress
from nearfar._upload import chunks, send_chunks, upload

_CHECKS_AT_ONCE = 10_000


class FilterOptions(TypedDict, total=False):
    c: float
    """A code further than `c` × `radius` from all stored ones is reported as not near, except with
    probability `epsilon`. In between, either answer may come. The default is 2."""
    epsilon: float
    """The maximum probability of a false positive for such a code, 0.01 by default."""
    guarantee: Literal["pointwise", "average"]
    """Whether `epsilon` holds for every query (`"pointwise"`, the default), or only for uniformly
    random ones (`"average"`), which takes less memory."""
    scheme: Literal["auto", "parity", "counting", "raw"]
    """What is stored for a code: a `"parity"` or `"counting"` signature, or the `"raw"` code. The
    default, `"auto"`, takes `"parity"` if that is shorter than the code."""
    lookup: Literal["auto", "scan", "tables"]
    """Whether a check uses a linear `"scan"` or hash `"tables"`. The default, `"auto"`, takes
    tables where it expects them to be much faster."""
    counting: Mapping[str, int]
    """Overrides `counters`, `c_mod`, `c_div` or `delta` of the scheme `"counting"`."""
    seed: int
    """The seed of the random signatures, 0 by default."""


class Filter(Importer[Mode]):
    """A handle on a Hamming membership filter, which tells whether a bit string is near any that
    was added.

    It does not filter search results; `where` does that. The handle's first `add` or `check` also
    asks the server for the length of a code.

    Attributes:
        name: The name or alias that the handle was made with.
    """

    _kind = "filters"
    _bits: int | None = None

    @operation
    def describe(self) -> Steps[FilterInfo]:
        """Fetch the filter's configuration and current state."""
        return FilterInfo._of((yield from self._session.call("GET", self._path)))

    @operation
    def add(
        self,
        codes: Codes,
        encoding: LocalEncoding | None = None,
        *,
        batch_size: int | None = None,
        progress: Progress = False,
    ) -> Steps[int]:
        """Add codes, and return the number that the filter now holds.

        Codes cannot be read back or deleted, and a repeated code counts again.

        Raises:
            ConflictError: The filter is full, since `epsilon` would not hold with these codes.
        """
        rows = yield from self._packed(codes, encoding)
        runs = chunks(np.full(len(rows), rows.shape[1]), batch_size)

        def send(run: slice) -> Steps[Any]:
            return self._post("items", _body(rows[run]), repeatable=False)

        return (yield from upload(send, runs, progress, self.name))

    @operation
    def check(self, codes: Codes, encoding: LocalEncoding | None = None) -> Steps[list[bool]]:
        """Return for each code whether a stored code may be within `radius` of it.

        False is certain, whereas True may be a false positive.
        """
        rows = yield from self._packed(codes, encoding)
        step = min(_CHECKS_AT_ONCE, (16 << 20) // rows.shape[1])
        runs = chunks(np.zeros(len(rows)), step)
        replies = yield from send_chunks(lambda run: self._post("check", _body(rows[run])), runs)
        return [flag for reply in replies for flag in reply["near"]]

    @operation
    def export(self) -> Steps[bytes]:
        """Download the filter as bytes, which `OfflineFilter` reads."""
        request = self._session.request("GET", f"{self._path}/export", {})
        return (yield from self._session.send(request)).content

    def _packed(self, codes: Codes, encoding: LocalEncoding | None) -> Steps[NDArray[np.uint8]]:
        bits = self._bits = self._bits or (yield from self._session.call("GET", self._path))["bits"]
        return packed_codes(codes, encoding, bits)


def _body(rows: NDArray[np.uint8]) -> dict[str, Any]:
    return {"codes": [base64.b64encode(row.data).decode() for row in rows], "encoding": "base64"}
