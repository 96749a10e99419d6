"""Aliases, backups and metrics."""

from fastapi import Request, Response
from fastapi.responses import StreamingResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import ConfigDict, Field

from nearfar_server.api.access import WRITES
from nearfar_server.api.replies import Download, Json
from nearfar_server.api.resources import add_resource_routes, creation
from nearfar_server.api.routing import TheCatalog, new_router
from nearfar_server.catalog.backups import back_up
from nearfar_server.catalog.resources.alias import Alias, AliasConfig

_TAR = "application/x-tar"


class AliasFacts(AliasConfig):
    """An alias and its target."""

    model_config = ConfigDict(extra="ignore")

    name: str = Field(description="The name of the alias.")
    count: int = Field(description="Always 0, since an alias holds no items itself.")
    memory_bytes: int = Field(description="Always 0, since an alias holds no data itself.")


aliases = new_router("/v1/aliases", "aliases")
router = new_router("", "operating")


@aliases.put("/{name}", **creation(AliasFacts))
def set_alias(catalog: TheCatalog, name: str, body: AliasConfig) -> Json:
    """Create an alias (201), or atomically switch an existing one to another target (200).

    An alias can be used instead of its target's name to read and write. To rebuild without
    downtime, fill a new resource and then switch the alias to it.
    """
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
    """Download a consistent snapshot of all data as a tar archive, for `nearfar restore`.

    It holds nothing of an item or a token that has been deleted. This needs the key that may write.
    """
    return Download(back_up(catalog), "nearfar-backup.tar", _TAR)


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def metrics(request: Request) -> Response:
    """Get request latencies, item counts, memory use and job counts in Prometheus' text format."""
    return Response(
        generate_latest(request.app.state.observer.registry), media_type=CONTENT_TYPE_LATEST
    )
