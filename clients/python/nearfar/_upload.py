"""Sending many rows in chunks."""

import math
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
_ROW = re.compile(r"^([\w.]+: row |queries\[)(\d+)")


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


def send_chunks(
    send: Callable[[slice], Steps[Any]],
    runs: list[slice],
    on_answer: Callable[[slice], object] = lambda _rows: None,
) -> Steps[list[Any]]:
    """The replies, in order. A chunk that the server or a proxy finds too large is halved."""
    waiting, longest, replies = runs[::-1], math.inf, []
    while waiting:
        rows = waiting.pop()
        if (length := rows.stop - rows.start) > longest:
            middle = rows.start + length // 2
            waiting += [slice(middle, rows.stop), slice(rows.start, middle)]
            continue
        try:
            replies.append((yield from send(rows)))
            on_answer(rows)
        except ApiError as error:
            if not error._is_too_large or length <= 1:
                _reword(error, _renumbered(str(error), rows.start))
                raise
            waiting.append(rows)
            longest = (length + 1) // 2
    return replies


def upload(
    send: Callable[[slice], Steps[Any]], runs: list[slice], progress: Progress, name: str
) -> Steps[int]:
    """Returns the number of items held at the end."""
    with reporter(progress, f"Uploading to {name}") as report:
        replies = yield from write_chunks(send, runs, report)
    return int(replies[-1]["count"])


def write_chunks(
    send: Callable[[slice], Steps[Any]],
    runs: list[slice],
    report: Callable[[float], object] = lambda _share: None,
) -> Steps[list[Any]]:
    """Each chunk is stored whole or not at all, and an error says how many rows are stored."""
    stored = 0

    def note(rows: slice) -> None:
        nonlocal stored
        stored = rows.stop
        report(stored / runs[-1].stop if stored else 1.0)

    try:
        return (yield from send_chunks(send, runs, note))
    except NearfarError as error:
        if stored:
            _reword(error, f"{error} (the first {stored} rows are stored)")
        raise


def _renumbered(message: str, start: int) -> str:
    """The server counts rows from the start of the chunk, and the caller from that of the whole."""
    return _ROW.sub(lambda found: f"{found[1]}{start + int(found[2])}", message)


def _reword(error: NearfarError, message: str) -> None:
    error.args = (message,)
    if isinstance(error, ApiError):
        error.detail = message
