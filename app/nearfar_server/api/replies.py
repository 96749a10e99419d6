"""Replies: JSON written by orjson, and files that are made as they are sent.

A large one is sent in small pieces, each once the caller has read the one before.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Generator, Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np
import orjson
from starlette.concurrency import iterate_in_threadpool
from starlette.responses import Response, StreamingResponse
from starlette.types import Receive, Scope, Send

from nearfar_engine.task import slices
from nearfar_server.cancellation import check_cancelled
from nearfar_server.catalog.results import Results
from nearfar_server.memory import reserve

_PIECE = 256 << 10
_VALUES_AT_ONCE = 1 << 15


def _dumps(content: Any) -> bytes:
    return orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY)


class Json(Response):
    """It sets its own headers, which spares a query Starlette's general rules for them."""

    def __init__(
        self,
        content: Any,
        status: int = 200,
        headers: dict[str, str] | None = None,
        media_type: str = "application/json",
    ) -> None:
        self._start([text := _dumps(content)], len(text), status, media_type)
        if headers:
            self.headers.update(headers)

    def _start(
        self,
        texts: Iterable[bytes],
        size: int,
        status: int = 200,
        media_type: str = "application/json",
    ) -> None:
        self._texts, self.size, self.status_code = texts, size, status
        self.raw_headers = [
            (b"content-length", b"%d" % size),
            (b"content-type", media_type.encode()),
        ]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        status, headers = self.status_code, self.raw_headers
        await send({"type": "http.response.start", "status": status, "headers": headers})
        if self.size <= _PIECE:
            await send({"type": "http.response.body", "body": b"".join(self._texts)})
            return
        for piece in _in_pieces(self._texts):
            await send({"type": "http.response.body", "body": piece, "more_body": True})
            await asyncio.sleep(0)  # A quick reader never makes `send` wait.
        await send({"type": "http.response.body"})


class Answers(Json):
    """The results of queries, with the time since `start_ns`. A batch's each get an equal share."""

    def __init__(
        self, results: Results, start_ns: int, is_batch: bool, warnings: dict[str, list[str]]
    ) -> None:
        micros, texts = (time.perf_counter_ns() - start_ns) // 1000, results.texts
        end = b"," + orjson.dumps({"took_ms": micros / 1000, **warnings})[1:]
        if not is_batch:
            self._start([texts[0], end], len(texts[0]) + len(end))
            return
        own_end = b',"took_ms":%b}' % _dumps(micros // max(len(texts), 1) / 1000)
        pieces = [own_end + b","] * (2 * len(texts))
        pieces[::2] = texts
        pieces = [b'{"results":[', *pieces[:-1], own_end if texts else b"", b"]" + end]
        self._start(pieces, sum(map(len, pieces)))


class LargeJson(Json):
    """An object whose numbers may be a great many. They are written some at a time, so that other
    requests go on, and memory is reserved for them. The caller reserves it for all else."""

    def __init__(self, content: dict[str, Any]) -> None:
        texts = []
        for position, (name, value) in enumerate(content.items()):
            texts.append(b"%b%b:" % (b"," if position else b"{", _dumps(name)))
            is_matrix = isinstance(value, np.ndarray) and value.size
            texts += _matrix(value) if is_matrix else [_dumps(value)]
        self._start([*texts, b"}"], sum(map(len, texts)) + 1)


def _matrix(rows: Any) -> Iterator[bytes]:
    for some in slices(len(rows), _VALUES_AT_ONCE // rows.shape[1] + 1):
        check_cancelled()
        reserve(len(text := _dumps(rows[some])), "the reply")
        yield (b"," if some.start else b"[") + text[1:-1]
    yield b"]"


def _in_pieces(texts: Iterable[bytes]) -> Iterator[bytes]:
    """The same bytes, with short texts joined and long ones cut."""
    held = bytearray()
    for text in texts:
        for start in range(0, len(text), _PIECE):
            held += text[start : start + _PIECE]
            if len(held) >= _PIECE:
                yield bytes(held)
                held.clear()
    yield bytes(held)


class Download(StreamingResponse):
    """A streamed file. `pieces` is closed however the reply ends, and so frees what it holds.

    The constructor takes the first piece, so that an early failure still gets an error reply.
    That may block, so call it from a thread.
    """

    def __init__(self, pieces: Generator[bytes], filename: str, media_type: str) -> None:
        self._pieces = pieces
        headers = {"Content-Disposition": f'attachment; filename="{filename}"'}
        super().__init__(_cut(chain([next(pieces, b"")], pieces)), 200, headers, media_type)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            if scope["method"] == "HEAD":  # No body is sent, so the rest need not be made.
                await asyncio.to_thread(self._pieces.close)
            await super().__call__(scope, receive, send)
        finally:
            await asyncio.to_thread(self._pieces.close)


async def _cut(texts: Iterator[bytes]) -> AsyncIterator[bytes]:
    async for text in iterate_in_threadpool(texts):
        for piece in _in_pieces([text]):
            yield piece
