"""Sending many rows in chunks."""

import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nearfar._errors import ApiError, InvalidRequestError, NearfarError
from nearfar._operations import Steps
from nearfar._progress import Progress, reporter

_CHUNK_BYTES = 4 << 20
_ROW_OVERHEAD = 128
_ROW = re.compile(r"^([\w.]+: row )(\d+)")


def chunks(sizes: NDArray[Any], batch_size: int | None = None) -> list[slice]:
    """Runs of rows of a few megabytes, given each row's bytes. No rows make one empty run."""
    if batch_size is not None and batch_size < 1:
        raise InvalidRequestError("batch_size: expected 1 or more")

    def runs() -> Iterator[slice]:
        ends, start = np.cumsum(sizes + _ROW_OVERHEAD), 0
        while start < len(sizes):
            length = batch_size or int(ends.searchsorted(ends[start] + _CHUNK_BYTES)) - start
            yield slice(start, min(start + length, len(sizes)))
            start += length

    return list(runs()) or [slice(0, 0)]


def upload(
    send: Callable[[slice], Steps[Any]], runs: list[slice], progress: Progress, name: str
) -> Steps[int]:
    """Returns the number of items held at the end. Each chunk is stored whole or not at all."""
    with reporter(progress, f"Uploading to {name}") as report:
        for rows in runs:
            try:
                count: int = (yield from send(rows))["count"]
            except NearfarError as error:
                if rows.start:
                    _place_in_whole(error, rows.start)
                raise
            report(rows.stop / runs[-1].stop if rows.stop else 1.0)
    return count


def _place_in_whole(error: NearfarError, start: int) -> None:
    message = _ROW.sub(lambda found: f"{found[1]}{start + int(found[2])}", str(error))
    error.args = (f"{message} (the first {start} rows are stored)",)
    if isinstance(error, ApiError):
        error.detail = str(error)
