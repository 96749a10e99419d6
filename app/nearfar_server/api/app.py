"""The FastAPI application."""

from collections.abc import Mapping
from functools import cache, lru_cache, partial
from types import SimpleNamespace

from fastapi import FastAPI, Request
from starlette.types import Receive, Scope, Send

from nearfar import __version__
from nearfar_server.api import (
    admin,
    annulus,
    console,
    embedders,
    evaluation,
    events,
    filters,
    health,
    imports,
    indexes,
    jobs,
    joins,
    neighbours,
    recommend,
    set_queries,
    sets,
)
from nearfar_server.api.access import PUBLIC, Access
from nearfar_server.api.forwarding import Owner
from nearfar_server.api.intake import Load
from nearfar_server.api.observing import Observer
from nearfar_server.api.openapi import DESCRIPTION, TAGS, complete_document
from nearfar_server.api.problems import reply_to
from nearfar_server.api.replies import Json
from nearfar_server.api.routing import Route
from nearfar_server.catalog.registry import ReadableCatalog
from nearfar_server.errors import NotFoundError, WrongMethodError, quoted

_MODULES = (
    neighbours,
    recommend,
    annulus,
    filters,
    set_queries,
    sets,
    embedders,
    indexes,
    evaluation,
    events,
    imports,
    joins,
    jobs,
    admin,
    health,
    console,
)
_ROUTERS = (*(module.router for module in _MODULES), admin.aliases)
_ROUTES = [route for router in _ROUTERS for route in router.routes if isinstance(route, Route)]


async def _no_such_route(request: Request) -> Json:
    path = request.scope["path"]
    alike = (route for route in _ROUTES if route.path_regex.match(path))
    if not (methods := {method for route in alike for method in route.methods or ()}):
        raise NotFoundError(f"there is no route {quoted(path)}; /docs lists them all")
    allowed = ", ".join(sorted(methods))
    return reply_to(
        WrongMethodError(f"the route {quoted(path)} takes only {allowed}"), {"Allow": allowed}
    )


_UNMATCHED = Route("unmatched", _no_such_route, include_in_schema=False, **PUBLIC)


@lru_cache(256)
def _route_of(method: str, path: str) -> tuple[Route, Mapping[str, str]]:
    """With the path's parameters."""
    for route in _ROUTES:
        if method in (route.methods or ()) and (match := route.path_regex.match(path)):
            return route, match.groupdict()
    return _UNMATCHED, {}


class _App(FastAPI):
    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Every request goes to a `Route`, which needs none of FastAPI's middleware."""
        # Some proxies take their prefix off, and some leave it on.
        prefix = self.state.catalog.settings.root_path
        if prefix and scope["path"].startswith(f"{prefix}/"):
            scope["path"] = scope["path"].removeprefix(prefix)
        method = "GET" if scope["method"] == "HEAD" else scope["method"]
        route, scope["path_params"] = _route_of(method, scope["path"])
        scope["app"] = self
        await route.handle(scope, receive, send)


def create_app(
    catalog: ReadableCatalog, load: Load, observer: Observer, owner: Owner | None = None
) -> FastAPI:
    """In a query worker, `owner` is where it forwards requests to."""
    root_path = catalog.settings.root_path
    app = _App(
        title="nearfar",
        summary="Similarity search for recommender backends.",
        description=DESCRIPTION,
        version=__version__,
        openapi_tags=TAGS,
        routes=[*_ROUTES],
        servers=[{"url": root_path}] if root_path else None,
        openapi_url=None,
        separate_input_output_schemas=False,
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
    )
    # Plain attributes, which are quicker to reach than those of Starlette's own `State`.
    app.state = SimpleNamespace(  # type: ignore[assignment]
        catalog=catalog,
        access=Access(catalog.settings),
        load=load,
        observer=observer,
        owner=owner,
    )
    app.openapi = cache(partial(complete_document, app.openapi))  # type: ignore[method-assign]
    return app
