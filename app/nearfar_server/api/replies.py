"""Replies: JSON written by orjson, and files that are made as they are sent."""

import asyncio
from collections.abc import Generator
from itertools import chain
from typing import Any

import orjson
from starlette.responses import Response, StreamingResponse
from starlette.types import Receive, Scope, Send


class Json(Response):
    """It sets its own headers, which spares a query Starlette's general rules for them."""

    def __init__(
        self,
        content: Any,
        status: int = 200,
        headers: dict[str, str] | None = None,
        media_type: str = "application/json",
    ) -> None:
        self.body = orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY)
        self.status_code, self.background = status, None
        self.raw_headers = [
            (b"content-length", b"%d" % len(self.body)),
            (b"content-type", media_type.encode()),
        ]
        if headers:
            self.headers.update(headers)


class Download(StreamingResponse):
    """A streamed file. `pieces` is closed however the reply ends, and so frees what it holds.

    The constructor takes the first piece, so that an early failure still gets an error reply.
    That may block, so call it from a thread.
    """

    def __init__(self, pieces: Generator[bytes], filename: str, media_type: str) -> None:
        self._pieces = pieces
        headers = {"Content-Disposition": f'attachment; filename="{filename}"'}
        super().__init__(chain([next(pieces, b"")], pieces), 200, headers, media_type)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            if scope["method"] == "HEAD":  # No body is sent, so the rest need not be made.
                await asyncio.to_thread(self._pieces.close)
            await super().__call__(scope, receive, send)
        finally:
            await asyncio.to_thread(self._pieces.close)
