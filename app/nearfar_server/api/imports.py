"""Importing a file, which is the body of the request."""

import uuid
from pathlib import Path
from typing import Annotated, Any

from fastapi import Query, Request
from pydantic import BaseModel, Field

from nearfar_server.api.bodies import Incoming
from nearfar_server.api.jobs import JobFacts, Wait, started, starts_job
from nearfar_server.api.replies import Json
from nearfar_server.api.routing import TheCatalog, new_router
from nearfar_server.api.waiting import run_read, run_write
from nearfar_server.catalog.collection.base import Collection
from nearfar_server.catalog.importing import preview_import, start_import
from nearfar_server.catalog.registry import Catalog
from nearfar_server.catalog.resources.filter import Filter
from nearfar_server.catalog.resources.index import Index
from nearfar_server.catalog.resources.sets.collection import SetCollection
from nearfar_server.errors import InvalidError, UnreadableError
from nearfar_server.files.options import CodeOptions, SetOptions, VectorOptions


class Preview(BaseModel):
    """How a file would be imported."""

    read_as: dict[str, Any] = Field(
        description="The detected format, and what each column would be used for."
    )
    items: list[dict[str, Any]] = Field(description="The first five items, as they would be read.")
    suggestions: list[str] = Field(description="Import options that may be useful for this file.")


_FILE = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}
_ANSWERED = {
    "model": JobFacts | Preview,
    "description": "The job, if it ended within `wait`, or the preview that was asked for.",
}
_IMPORTS: dict[str, Any] = starts_job() | {
    "openapi_extra": {
        "requestBody": {
            "description": "The file itself, not a form.",
            "required": True,
            "content": _FILE,
        }
    },
    "responses": {200: _ANSWERED},
}

Previews = Annotated[
    bool,
    Field(
        description="Show how the file would be read, and store nothing. The resource need "
        "not exist yet."
    ),
]


class VectorImport(VectorOptions):
    wait: Wait = 0
    preview: Previews = False


class SetImport(SetOptions):
    wait: Wait = 0
    preview: Previews = False


class CodeImport(CodeOptions):
    wait: Wait = 0
    preview: Previews = False


router = new_router("/v1", "imports")


@router.post("/indexes/{name}/import", **_IMPORTS)
async def import_vectors(
    catalog: TheCatalog, request: Request, name: str, options: Annotated[VectorImport, Query()]
) -> Json:
    """Import vectors from a table, a matrix or a file of word vectors.

    The import is a job that stores all of the file or none of it. The file may be compressed, or a
    ZIP or tar archive of several. Options that are left out are inferred where that is safe. A
    column is given by its name, or by its number from 1.
    """
    return await _import(catalog, request, Index, name, options)


@router.post("/sets/{name}/import", **_IMPORTS)
async def import_sets(
    catalog: TheCatalog, request: Request, name: str, options: Annotated[SetImport, Query()]
) -> Json:
    """Import sets: one per line, one token per row of a table, or a column of lists or texts.

    The import is a job that stores all of the file or none of it. The file may be compressed, or a
    ZIP or tar archive of several. Options that are left out are inferred where that is safe. A
    column is given by its name, or by its number from 1.
    """
    return await _import(catalog, request, SetCollection, name, options)


@router.post("/filters/{name}/import", **_IMPORTS)
async def import_codes(
    catalog: TheCatalog, request: Request, name: str, options: Annotated[CodeImport, Query()]
) -> Json:
    """Import codes: one per line, a column of a table, or a matrix of bits or packed bytes.

    The import is a job that stores all of the file or none of it. The file may be compressed, or a
    ZIP or tar archive of several. Options that are left out are inferred where that is safe. A
    column is given by its name, or by its number from 1.
    """
    return await _import(catalog, request, Filter, name, options)


async def _import(
    catalog: Catalog, request: Request, kind: type[Collection[Any, Any]], name: str, options: Any
) -> Json:
    if options.preview:
        target = catalog.get(kind, name) if catalog.kind_of(name) else None
        return await _preview(catalog, target, await _saved_body(catalog, request), options)
    target = catalog.get(kind, name)
    path = await _saved_body(catalog, request)
    try:
        job = await run_write(catalog, start_import, catalog, target, path, options)
    except BaseException:
        path.unlink(missing_ok=True)
        raise
    job.ended.add_done_callback(lambda _ended: path.unlink(missing_ok=True))
    return await started(catalog, job, options.wait)


async def _preview(
    catalog: Catalog, target: Collection[Any, Any] | None, path: Path, options: Any
) -> Json:
    try:
        return Json(await run_read(preview_import, catalog, target, path, options))
    finally:
        path.unlink(missing_ok=True)


async def _saved_body(catalog: Catalog, request: Request) -> Path:
    if request.headers.get("content-type", "").startswith("multipart/"):
        raise UnreadableError(
            "send the file itself as the body, as `curl --data-binary @FILE` does"
        )
    path = catalog.context.store.scratch / uuid.uuid4().hex
    declared = int(request.headers.get("content-length", 0))
    limits = catalog.settings
    incoming = Incoming(request.receive, declared, limits.max_import, limits.idle_timeout)
    try:
        with path.open("wb") as file:
            while incoming.has_more:
                piece = await incoming.piece()
                await run_write(catalog, file.write, piece)
        if not path.stat().st_size:
            raise InvalidError("the body is empty; send the file as the body")
    except BaseException:
        path.unlink(missing_ok=True)
        raise
    return path
