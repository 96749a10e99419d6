"""Probes for whatever supervises the server."""

from fastapi import Request
from pydantic import BaseModel, Field

from nearfar import __version__
from nearfar_server.api.access import PUBLIC
from nearfar_server.api.replies import Json
from nearfar_server.api.routing import catalog_of, new_router
from nearfar_server.errors import NotReadyError


class Health(BaseModel):
    """The reply to a health probe."""

    status: str = Field(description="`ok` from `/healthz`, and `ready` from `/readyz`.")
    version: str = Field(description="The version of nearfar that the server runs.")


router = new_router("", "health")


@router.get("/healthz", response_model=Health, **PUBLIC)
async def healthz(request: Request) -> Json:
    """Check that the process is alive. This succeeds even while the server is starting."""
    _check_owner(request)
    return Json({"status": "ok", "version": __version__})


@router.get("/readyz", response_model=Health, **PUBLIC)
async def readyz(request: Request) -> Json:
    """Check that the kernels are compiled and the data is loaded. Until then the reply is 503."""
    _check_owner(request)
    if not catalog_of(request).ready.is_set():
        raise NotReadyError("the server is still compiling kernels or loading data")
    return Json({"status": "ready", "version": __version__})


def _check_owner(request: Request) -> None:
    """A worker could still answer queries, but only a restart can bring back the writes."""
    if (owner := request.app.state.owner) and owner.is_lost():
        raise NotReadyError("the process that owns the data does not answer; restart the server")
