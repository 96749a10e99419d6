"""The FastAPI application."""

from collections.abc import Callable
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

from fastapi import FastAPI
from starlette.exceptions import HTTPException
from starlette.types import Receive, Scope, Send

from nearfar import __version__
from nearfar_server.api import (
    admin,
    annulus,
    console,
    embedders,
    filters,
    health,
    imports,
    indexes,
    jobs,
    joins,
    neighbours,
    sets,
)
from nearfar_server.api.access import Access
from nearfar_server.api.intake import Load
from nearfar_server.api.observing import Observer
from nearfar_server.api.problems import no_such_route
from nearfar_server.api.routing import Route
from nearfar_server.catalog.registry import Catalog

# Routes are tried in order, so queries come first.
_MODULES = (
    neighbours,
    annulus,
    filters,
    sets,
    embedders,
    indexes,
    imports,
    joins,
    jobs,
    admin,
    health,
    console,
)
_ROUTERS = (*(module.router for module in _MODULES), admin.aliases)
_ROUTES = [route for router in _ROUTERS for route in router.routes if isinstance(route, Route)]


class _App(FastAPI):
    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """A `Route` needs none of FastAPI's middleware, which serves the remaining requests."""
        method = scope.get("method")
        for route in _ROUTES:
            if method in (route.methods or ()) and (match := route.path_regex.match(scope["path"])):
                scope["app"], scope["path_params"] = self, match.groupdict()
                return await route.handle(scope, receive, send)
        return await super().__call__(scope, receive, send)


def create_app(catalog: Catalog) -> FastAPI:
    app = _App(
        title="nearfar",
        summary="Similarity search for recommender backends.",
        version=__version__,
        routes=[*_ROUTES],
        exception_handlers={HTTPException: no_such_route},
        redirect_slashes=False,
        docs_url=None,
        redoc_url=None,
        separate_input_output_schemas=False,
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
    )
    # Plain attributes, which are quicker to reach than those of Starlette's own `State`.
    app.state = SimpleNamespace(  # type: ignore[assignment]
        catalog=catalog,
        access=Access(catalog.settings),
        load=Load(catalog.context),
        observer=Observer(catalog),
    )
    app.openapi = cache(partial(_document, app.openapi))  # type: ignore[method-assign]
    return app


def _document(generate: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    document = generate()
    document["components"]["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
    return document | {"security": [{"key": []}, {}]}
