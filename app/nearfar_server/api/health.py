"""Probes for whatever supervises the server."""

from fastapi import Request
from pydantic import BaseModel

from nearfar import __version__
from nearfar_server.api.access import PUBLIC
from nearfar_server.api.replies import Json
from nearfar_server.api.routing import catalog_of, new_router
from nearfar_server.errors import NotReadyError


class Health(BaseModel):
    status: str
    version: str


router = new_router("", "health")


@router.get("/healthz", response_model=Health, **PUBLIC)
async def healthz() -> Json:
    """The process answers."""
    return Json({"status": "ok", "version": __version__})


@router.get("/readyz", response_model=Health, **PUBLIC)
async def readyz(request: Request) -> Json:
    """Kernels are compiled and data is loaded. Until then this gives 503."""
    if not catalog_of(request).ready.is_set():
        raise NotReadyError("kernels are being compiled or data loaded")
    return Json({"status": "ready", "version": __version__})
