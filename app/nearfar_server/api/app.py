"""The FastAPI application."""

from fastapi import FastAPI
from starlette.exceptions import HTTPException

from nearfar import __version__
from nearfar_server.api import (
    annulus,
    embedders,
    filters,
    health,
    indexes,
    jobs,
    joins,
    neighbours,
    sets,
)
from nearfar_server.api.problems import no_such_route
from nearfar_server.catalog.registry import Catalog

# Routes are tried in order, so queries come first.
_MODULES = (neighbours, annulus, filters, sets, embedders, indexes, joins, jobs, health)


def create_app(catalog: Catalog) -> FastAPI:
    app = FastAPI(
        title="nearfar",
        summary="Similarity search for recommender backends.",
        version=__version__,
        routes=[route for module in _MODULES for route in module.router.routes],
        exception_handlers={HTTPException: no_such_route},
        redirect_slashes=False,
        redoc_url=None,
        separate_input_output_schemas=False,
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
    )
    app.state.catalog = catalog
    return app
