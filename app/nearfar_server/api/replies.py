"""JSON replies, written by orjson."""

from typing import Any

import orjson
from starlette.responses import Response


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
