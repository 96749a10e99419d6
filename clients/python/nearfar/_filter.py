"""A distance-sensitive filter."""

import base64
import warnings
from collections.abc import Mapping
from typing import Any, Literal, TypedDict

import numpy as np
from numpy.typing import NDArray

from nearfar._codes import Codes, LocalEncoding, alignments_of
from nearfar._importing import Importer
from nearfar._operations import Mode, Steps, operation
from nearfar._progress import Progress
from nearfar._results import FilterInfo
from nearfar._upload import chunks, send_chunks, upload

_CHECKS_AT_ONCE = 10_000


class FilterOptions(TypedDict, total=False):
    c: float
    epsilon: float
    guarantee: Literal["pointwise", "average"]
    scheme: Literal["auto", "parity", "counting", "raw"]
    lookup: Literal["auto", "scan", "tables"]
    counting: Mapping[str, int]
    seed: int


class Filter(Importer[Mode]):
    """Codes are bytes, hex strings, integers, or a NumPy matrix of bits or of packed bytes; or
    anything else that `encoding` names. The first call asks the server for the code length."""

    _kind = "filters"
    _bits: int | None = None

    @operation
    def describe(self) -> Steps[FilterInfo]:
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
        """Add codes, in chunks. Returns the number now held, in which repeats count."""
        rows, *others = yield from self._alignments(codes, encoding)
        if others:
            warnings.warn(
                "codes: these bytes are taken as padded on the left. If np.packbits made them, "
                'add them with encoding="packbits"; encoding="bytes" silences this warning',
                stacklevel=5,
            )
        runs = chunks(np.full(len(rows), rows.shape[1]), batch_size)

        def send(run: slice) -> Steps[Any]:
            return self._post("items", _body(rows[run]), repeatable=False)

        return (yield from upload(send, runs, progress, self.name))

    @operation
    def check(self, codes: Codes, encoding: LocalEncoding | None = None) -> Steps[list[bool]]:
        """For each code, whether one like it is held. False is certain."""
        alignments = yield from self._alignments(codes, encoding)
        rows = np.concatenate(alignments)
        step = min(_CHECKS_AT_ONCE, (16 << 20) // rows.shape[1])
        runs = chunks(np.zeros(len(rows)), step)
        replies = yield from send_chunks(lambda run: self._post("check", _body(rows[run])), runs)
        near = np.array([flag for reply in replies for flag in reply["near"]], bool)
        return [any(flags) for flags in near.reshape(alignments.shape[:2]).T.tolist()]

    @operation
    def export(self) -> Steps[bytes]:
        """The filter as one file, for `OfflineFilter`."""
        request = self._session.request("GET", f"{self._path}/export", {})
        return (yield from self._session.send(request)).content

    def _alignments(self, codes: Codes, encoding: LocalEncoding | None) -> Steps[NDArray[np.uint8]]:
        bits = self._bits = self._bits or (yield from self._session.call("GET", self._path))["bits"]
        return alignments_of(codes, encoding, bits)


def _body(rows: NDArray[np.uint8]) -> dict[str, Any]:
    return {"codes": [base64.b64encode(row.data).decode() for row in rows], "encoding": "base64"}
