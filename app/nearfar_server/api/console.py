"""The console and the API's reference page. All that they load comes from this server."""

from functools import cache
from importlib.resources import files
from pathlib import PurePath
from typing import Any

from fastapi import Request, Response

from nearfar_server.api.access import PUBLIC, READS
from nearfar_server.api.replies import Json
from nearfar_server.api.routing import new_router
from nearfar_server.errors import NotFoundError, quoted

_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_POLICY = "default-src 'self'; img-src 'self' data:; base-uri 'none'; frame-ancestors 'none'"
_PAGE: dict[str, Any] = PUBLIC | {"include_in_schema": False}

router = new_router("", "console")


@router.get("/", **_PAGE)
def console() -> Response:
    return asset("index.html")


@router.get("/docs", **_PAGE)
def reference() -> Response:
    return asset("docs.html")


@router.get("/openapi.json", **_PAGE)
def openapi(request: Request) -> Json:
    return Json(request.app.openapi())


@router.get("/console/access", include_in_schema=False, **READS)
async def access(request: Request) -> Json:
    """Tells the console whether to offer writes. Each write is still checked by its own route."""
    may_write = request.app.state.access.may_write(dict(request.headers.raw))
    return Json({"may_write": may_write}, headers={"Cache-Control": "no-store"})


@router.get("/console/{name}", **_PAGE)
def asset(name: str) -> Response:
    if name not in _assets():
        raise NotFoundError(f"the console has no file {quoted(name)}")
    headers = {
        "Content-Security-Policy": _POLICY,
        "X-Content-Type-Options": "nosniff",
        "Cache-Control": "no-cache",
    }
    return Response(_assets()[name].read_bytes(), 200, headers, _TYPES[PurePath(name).suffix])


@cache
def _assets() -> dict[str, Any]:
    folders = (files("nearfar_server") / "console", files("fastapi_swagger") / "resources")
    found = (file for folder in folders for file in folder.iterdir())
    return {file.name: file for file in found if PurePath(file.name).suffix in _TYPES}
