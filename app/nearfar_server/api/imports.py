"""Importing a file, which is the body of the request."""

import uuid
from typing import Annotated, Any

from fastapi import Query, Request

from nearfar_server.api.bodies import Incoming
from nearfar_server.api.jobs import Wait, started, starts_job
from nearfar_server.api.replies import Json
from nearfar_server.api.routing import TheCatalog, new_router
from nearfar_server.api.waiting import run_write
from nearfar_server.catalog.collection.base import Collection
from nearfar_server.catalog.importing import start_import
from nearfar_server.catalog.registry import Catalog
from nearfar_server.catalog.resources.filter import Filter
from nearfar_server.catalog.resources.index import Index
from nearfar_server.catalog.resources.sets import SetCollection
from nearfar_server.errors import InvalidError, UnreadableError
from nearfar_server.files.options import CodeOptions, SetOptions, VectorOptions

_FILE = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}
_BODY: dict[str, Any] = {"openapi_extra": {"requestBody": {"required": True, "content": _FILE}}}
_IMPORTS = starts_job() | _BODY


class VectorImport(VectorOptions):
    wait: Wait = 0


class SetImport(SetOptions):
    wait: Wait = 0


class CodeImport(CodeOptions):
    wait: Wait = 0


router = new_router("/v1", "imports")


@router.post("/indexes/{name}/import", **_IMPORTS)
async def import_vectors(
    catalog: TheCatalog, request: Request, name: str, options: Annotated[VectorImport, Query()]
) -> Json:
    """From .npy, .fvecs, .bvecs, Parquet, CSV, JSON Lines, or word2vec or GloVe text."""
    return await _import(catalog, request, catalog.get(Index, name), options)


@router.post("/sets/{name}/import", **_IMPORTS)
async def import_sets(
    catalog: TheCatalog, request: Request, name: str, options: Annotated[SetImport, Query()]
) -> Json:
    """One set a line, a long table of ids and tokens, or a column of lists or texts."""
    return await _import(catalog, request, catalog.get(SetCollection, name), options)


@router.post("/filters/{name}/import", **_IMPORTS)
async def import_codes(
    catalog: TheCatalog, request: Request, name: str, options: Annotated[CodeImport, Query()]
) -> Json:
    """One code a line, or a column of them."""
    return await _import(catalog, request, catalog.get(Filter, name), options)


async def _import(
    catalog: Catalog, request: Request, target: Collection[Any, Any], options: Any
) -> Json:
    if request.headers.get("content-type", "").startswith("multipart/"):
        raise UnreadableError(
            "send the file itself as the body, as `curl --data-binary @FILE` does"
        )
    path = catalog.context.store.scratch / uuid.uuid4().hex
    declared = int(request.headers.get("content-length", 0))
    try:
        with path.open("wb") as file:
            incoming = Incoming(request.receive, declared, catalog.settings.max_import)
            while incoming.has_more:
                piece = await incoming.piece()
                await run_write(catalog, file.write, piece)
        if not path.stat().st_size:
            raise InvalidError("the body is empty; send the file as the body")
        job = await run_write(catalog, start_import, catalog, target, path, options)
    except BaseException:
        path.unlink(missing_ok=True)
        raise
    job.ended.add_done_callback(lambda _ended: path.unlink(missing_ok=True))
    return await started(catalog, job, options.wait)
