"""A lean kind of FastAPI route.

FastAPI reads an endpoint's signature and documents it as usual. Serving is ours: pydantic parses
the raw body in one pass and orjson writes the reply, which is several times faster.

An endpoint may take path and query parameters, a `body`, the `request` and the `catalog`.
A plain function runs in a thread, as in FastAPI.
"""

import asyncio
import inspect
from collections.abc import Callable
from typing import Annotated, Any, TypeVar, get_type_hints

from fastapi import APIRouter, Depends, HTTPException, Request, Response
from fastapi.routing import APIRoute
from pydantic import ConfigDict, ValidationError, create_model
from starlette.requests import ClientDisconnect
from starlette.types import Receive, Scope, Send

from nearfar_server.api.problems import PROBLEMS, explain, reply_to
from nearfar_server.api.replies import Json
from nearfar_server.catalog.registry import Catalog
from nearfar_server.errors import NotReadyError, TooLargeError, as_problem

Result = TypeVar("Result")

_SMALL_BODY = 64 << 10
_CHEAP = 4 << 20
"""Work that reads fewer bytes than this takes about as long as handing it to a thread."""
_START_WAIT, _START_POLL = 30.0, 0.05


def catalog_of(request: Request) -> Catalog:
    catalog: Catalog = request.app.state.catalog
    return catalog


TheCatalog = Annotated[Catalog, Depends(catalog_of)]


def new_router(prefix: str, tag: str) -> APIRouter:
    return APIRouter(
        prefix=prefix,
        tags=[tag],
        route_class=Route,
        responses=PROBLEMS,
        generate_unique_id_function=lambda route: route.name,
    )


async def compute(catalog: Catalog, cost: float, work: Callable[[], Result]) -> Result:
    """Do cheap work on the event loop, and the rest in the pool."""
    return work() if cost < _CHEAP else await asyncio.wrap_future(catalog.pool.submit(work))


class Route(APIRoute):
    def __init__(self, path: str, endpoint: Callable[..., Any], **options: Any) -> None:
        super().__init__(path, endpoint, **options)
        hints = get_type_hints(endpoint, include_extras=True)
        parameters = inspect.signature(endpoint).parameters
        in_query: dict[str, Any] = {
            field.name: (hints[field.name], parameters[field.name].default)
            for field in self.dependant.query_params
        }
        self._query = create_model("Query", __config__=ConfigDict(extra="forbid"), **in_query)
        self._takes_query, self._body = bool(in_query), hints.get("body")
        self._takes_catalog, self._takes_request = "catalog" in hints, "request" in hints
        self._blocks = not inspect.iscoroutinefunction(endpoint)

    async def handle(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["method"] not in (self.methods or ()):
            raise HTTPException(405)
        try:
            response = await self._respond(Request(scope, receive))
        except ClientDisconnect:
            return
        except Exception as error:
            response = reply_to(as_problem(error))
        await response(scope, receive, send)

    async def _respond(self, request: Request) -> Response:
        catalog, arguments = catalog_of(request), dict(request.path_params)
        if self._takes_catalog:
            if not catalog.ready.is_set():
                await _await_start(catalog)
            arguments["catalog"] = catalog
        if self._takes_request:
            arguments["request"] = request
        try:
            if self._takes_query or request.scope["query_string"]:
                arguments.update(self._query.model_validate(dict(request.query_params)))
            if self._body:
                arguments["body"] = await _parse(self._body, request, catalog.settings.max_body)
        except ValidationError as error:
            raise explain(error) from None
        if self._blocks:
            return await asyncio.to_thread(lambda: _as_response(self.endpoint(**arguments)))
        return _as_response(await self.endpoint(**arguments))


def _as_response(content: object) -> Response:
    return content if isinstance(content, Response) else Json(content)


async def _await_start(catalog: Catalog) -> None:
    for _ in range(round(_START_WAIT / _START_POLL)):
        await asyncio.sleep(_START_POLL)
        if catalog.ready.is_set():
            return
    raise NotReadyError("kernels are being compiled or data loaded; /readyz tells when that ends")


async def _parse(schema: Any, request: Request, limit: int) -> Any:
    declared, body = int(request.headers.get("content-length", 0)), bytearray()
    while max(declared, len(body)) <= limit:
        message = await request.receive()
        if message["type"] == "http.disconnect":
            raise ClientDisconnect
        body += message.get("body", b"")
        if not message.get("more_body") and len(body) <= limit:
            if body.startswith(b"\xef\xbb\xbf"):  # Some Windows tools lead with a byte-order mark.
                del body[:3]
            if len(body) < _SMALL_BODY:
                return schema.model_validate_json(body or b"{}")
            return await asyncio.to_thread(schema.model_validate_json, body)
    raise TooLargeError(f"a body may have {limit:d} bytes at most; send it in several batches")
