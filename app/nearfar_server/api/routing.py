"""A lean kind of FastAPI route.

FastAPI reads an endpoint's signature and documents it as usual. Serving is ours: pydantic parses
the raw body in one pass and orjson writes the reply, which is several times faster.

An endpoint may take path and query parameters, the latter also as one model of `options`; a `body`;
the `request`; and the `catalog`.
A plain function runs in a thread, as in FastAPI; `waiting` says in which.

A query worker answers the public routes and those that take `AnyCatalog`. It forwards the others.
"""

import asyncio
import inspect
import time
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, get_type_hints

from fastapi import APIRouter, Depends, Request, Response
from fastapi.routing import APIRoute
from pydantic import ConfigDict, ValidationError, create_model
from starlette.datastructures import QueryParams
from starlette.requests import ClientDisconnect
from starlette.types import Receive, Scope, Send

from nearfar_server.api.access import WRITING
from nearfar_server.api.forwarding import forward
from nearfar_server.api.intake import Intake
from nearfar_server.api.problems import PROBLEMS, explain, reply_to
from nearfar_server.api.replies import Json
from nearfar_server.api.waiting import (
    body_size,
    current_receive,
    pause_before_retry,
    run_read,
    run_write,
)
from nearfar_server.catalog.registry import Catalog, ReadableCatalog
from nearfar_server.errors import (
    MemoryBusyError,
    NotReadyError,
    OwnerOnlyError,
    as_problem,
    forget_frames,
)
from nearfar_server.logs import request_id
from nearfar_server.memory import REQUEST, Reservation, current_reservation

_CALLER_LEFT = 499
"""nginx's status for a caller who disconnected. It appears only in logs and metrics."""
_START_WAIT, _START_POLL = 30.0, 0.05


def catalog_of(request: Request) -> ReadableCatalog:
    catalog: ReadableCatalog = request.app.state.catalog
    return catalog


TheCatalog = Annotated[Catalog, Depends(catalog_of)]
"""An endpoint that takes this runs in the process that owns the data."""
AnyCatalog = Annotated[ReadableCatalog, Depends(catalog_of)]
"""An endpoint that takes this only reads, and may run in a query worker, on its replica."""


def new_router(prefix: str, tag: str) -> APIRouter:
    return APIRouter(
        prefix=prefix,
        tags=[tag],
        route_class=Route,
        responses=PROBLEMS,
        generate_unique_id_function=lambda route: route.name,
    )


class Route(APIRoute):
    def __init__(self, path: str, endpoint: Callable[..., Any], **options: Any) -> None:
        super().__init__(path, endpoint, **options)
        hints = get_type_hints(endpoint, include_extras=True)
        parameters = inspect.signature(endpoint).parameters
        in_query: dict[str, Any] = {
            field.name: (hints[field.name], parameters[field.name].default)
            for field in self.dependant.query_params
            if field.name != "options"
        }
        self._query = create_model("Query", __config__=ConfigDict(extra="forbid"), **in_query)
        self._takes_options = "options" in hints
        if self._takes_options:
            self._query = get_type_hints(endpoint)["options"]
        self._takes_query, self._body = bool(in_query), hints.get("body")
        self._takes_catalog, self._takes_request = "catalog" in hints, "request" in hints
        self._blocks = not inspect.iscoroutinefunction(endpoint)
        default = "read" if self.methods == {"GET"} else "write"
        self.access = (self.openapi_extra or {}).get("x-access", default)
        self._needs_owner = self.access != "public" and hints.get("catalog") is not AnyCatalog

    async def handle(self, scope: Scope, receive: Receive, send: Send) -> None:
        start, state, headers = time.perf_counter(), scope["app"].state, dict(scope["headers"])
        observer = state.observer
        request_id.set(own_id := observer.request_id(headers.get(b"x-request-id")))
        current_receive.set(receive)
        body_size.set(0)
        with Reservation.of(state.catalog.context.memory, REQUEST) as reservation:
            intake = Intake(state.load, scope, receive, headers)
            try:
                state.access.check(headers, self.access)
                respond = self._respond_or_forward if state.owner else self._respond
                response = await respond(state, scope, receive, intake)
            except ClientDisconnect as error:
                response = Json(None, _CALLER_LEFT)
                forget_frames(error)
            except Exception as error:
                response = reply_to(as_problem(error))
                forget_frames(error)
            finally:
                intake.release()
            if reservation.is_counted and isinstance(response, Json):
                reservation.release(keep=response.size)
            response.raw_headers.append((b"x-request-id", own_id))
            seconds, notable = time.perf_counter() - start, self.access == "write"
            observer.answered(scope, self.path, response.status_code, seconds, notable)
            await response(scope, receive, send)

    async def _respond_or_forward(
        self, state: Any, scope: Scope, receive: Receive, intake: Intake
    ) -> Response:
        if not self._needs_owner:
            try:
                return await self._respond(state, scope, receive, intake)
            except OwnerOnlyError:
                intake.release(keeps_body=True)  # The owner counts it from here on.
                current_reservation().release()
                state.owner.forwarded_queries.inc()
        return await forward(state.owner.socket, scope, receive, intake.body)

    async def _respond(
        self, state: Any, scope: Scope, receive: Receive, intake: Intake
    ) -> Response:
        catalog, arguments = state.catalog, {**scope["path_params"]}
        in_thread = partial(run_write, catalog) if self.access in WRITING else run_read
        if self._takes_request:
            arguments["request"] = Request(scope, receive)
        try:
            # The console's pages and unknown routes ignore a query string.
            has_query = scope["query_string"] and self.include_in_schema
            if self._takes_options or self._takes_query or has_query:
                given = self._query.model_validate(dict(QueryParams(scope["query_string"])))
                arguments.update({"options": given} if self._takes_options else given)
            if self._takes_catalog and not catalog.ready.is_set():
                await _await_start(catalog)
            if self._body:
                arguments["body"] = await intake.parse(self._body, in_thread)
        except ValidationError as error:
            is_in_query = error.title == self._query.__name__
            raise explain(error, self._query if is_in_query else self._body) from None
        if self._takes_catalog:
            intake.admit()
            arguments["catalog"] = catalog
        start = time.monotonic()
        while True:
            try:
                if self._blocks:
                    return await in_thread(lambda: _as_response(self.endpoint(**arguments)))
                return _as_response(await self.endpoint(**arguments))
            except MemoryBusyError as error:
                if self._takes_request:  # It reads the body itself, which it can do only once.
                    raise
                await pause_before_retry(error, time.monotonic() - start)


def _as_response(content: object) -> Response:
    return content if isinstance(content, Response) else Json(content)


async def _await_start(catalog: ReadableCatalog) -> None:
    for _ in range(round(_START_WAIT / _START_POLL)):
        await asyncio.sleep(_START_POLL)
        if catalog.ready.is_set():
            return
    raise NotReadyError(
        "the server is still compiling kernels or loading data; try again once /readyz succeeds"
    )
