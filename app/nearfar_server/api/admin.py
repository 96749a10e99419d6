"""Aliases, backups and metrics."""

from fastapi import Request, Response
from fastapi.responses import StreamingResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import ConfigDict

from nearfar_server.api.access import WRITES
from nearfar_server.api.replies import Download, Json
from nearfar_server.api.resources import add_resource_routes, creation
from nearfar_server.api.routing import TheCatalog, new_router
from nearfar_server.catalog.resources.alias import Alias, AliasConfig
from nearfar_server.storage.backup import archive

_TAR = "application/x-tar"


class AliasFacts(AliasConfig):
    model_config = ConfigDict(extra="ignore")

    name: str
    count: int
    memory_bytes: int


aliases = new_router("/v1/aliases", "aliases")
router = new_router("", "operating")


@aliases.put("/{name}", **creation(AliasFacts))
def set_alias(catalog: TheCatalog, name: str, body: AliasConfig) -> Json:
    """Create an alias, or switch it in one step."""
    alias, created = catalog.point(name, body)
    return Json(alias.describe(), 201 if created else 200)


add_resource_routes(aliases, Alias, AliasFacts, with_create=False)


@router.get(
    "/v1/backup",
    response_class=StreamingResponse,
    responses={200: {"content": {_TAR: {}}}},
    **WRITES,
)
def backup(catalog: TheCatalog) -> Download:
    """All data as of one moment, for `nearfar restore`. Needs the key that may write."""
    return Download(archive(catalog.context.store), "nearfar-backup.tar", _TAR)


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def metrics(request: Request) -> Response:
    return Response(
        generate_latest(request.app.state.observer.registry), media_type=CONTENT_TYPE_LATEST
    )
