"""Similarity joins and their results."""

from typing import Annotated, Any, Literal

from fastapi import Response
from pydantic import BaseModel, Field

from nearfar_engine import Join
from nearfar_engine.sets import JoinMethod
from nearfar_server.api.fields import Id, Limit
from nearfar_server.api.jobs import STARTS_JOB, Wait, started
from nearfar_server.api.replies import Download, Json
from nearfar_server.api.routing import TheCatalog, new_router
from nearfar_server.api.sets import Threshold
from nearfar_server.api.waiting import run_write
from nearfar_server.catalog.joins.results import JoinResult
from nearfar_server.catalog.joins.starting import start_join
from nearfar_server.catalog.resource import Seed
from nearfar_server.errors import InvalidError
from nearfar_server.files.exports import MEDIA_TYPES, WRITERS, Format

Cursor = Annotated[str, Field(pattern=r"^[0-9]{0,18}$", description="From the page before.")]

_PAGE = 1000
_FILES: dict[int | str, dict[str, Any]] = {
    200: {"content": {kind: {} for kind in MEDIA_TYPES.values()}}
}


class JoinRequest(Threshold):
    left: str = Field(examples=["baskets"])
    """A set collection or, with the measure `cosine`, an index."""
    right: str | None = Field(None, examples=[None])
    """Without it, each pair within `left` is found once."""
    recall: Annotated[float, Field(gt=0, le=1)] = 1.0
    """The least share of the pairs to find. 1 means exact."""
    method: JoinMethod = "auto"
    output: Literal["pairs", "groups"] = "pairs"
    """`groups` keeps only the connected components, so it has no limit on pairs."""
    max_pairs: Annotated[int, Field(ge=0, lt=2**63)] = Join.max_pairs
    seed: Seed = 0


class Pair(BaseModel):
    left: Id
    right: Id
    similarity: float


class Pairs(BaseModel):
    pairs: list[Pair]
    next_cursor: str | None


class Groups(BaseModel):
    groups: list[list[Id]]
    next_cursor: str | None


router = new_router("/v1/joins", "joins")


@router.post("", **STARTS_JOB)
async def join(catalog: TheCatalog, body: JoinRequest, wait: Wait = 0) -> Json:
    """Find all similar pairs. The result is kept until its job is deleted or expires."""
    options = Join(**body.model_dump(exclude={"left", "right"}, exclude_none=True))
    job = await run_write(catalog, start_join, catalog, body.left, body.right, options)
    return await started(catalog, job, wait)


@router.get("/{job_id}/pairs", response_model=Pairs, responses=_FILES)
def join_pairs(
    catalog: TheCatalog,
    job_id: str,
    limit: Limit | None = None,
    cursor: Cursor = "",
    format: Format | None = None,
) -> Response:
    """A page of 1,000 or `limit` pairs, most similar first; or with `format`, all as one file."""
    result = JoinResult(catalog.context.store, catalog.jobs.get(job_id), "pairs")
    return _reply(result, limit, cursor, format)


@router.get("/{job_id}/groups", response_model=Groups, responses=_FILES)
def join_groups(
    catalog: TheCatalog,
    job_id: str,
    limit: Limit | None = None,
    cursor: Cursor = "",
    format: Format | None = None,
) -> Response:
    """The sets of items that pairs connect, paged like the pairs."""
    result = JoinResult(catalog.context.store, catalog.jobs.get(job_id), "groups")
    return _reply(result, limit, cursor, format)


def _reply(result: JoinResult, limit: int | None, cursor: str, form: Format | None) -> Response:
    if form and (limit or cursor):
        raise InvalidError(
            "format: a file holds the whole result, so leave out `limit` and `cursor`"
        )
    if not form:
        return Json(result.page(cursor, limit or _PAGE))
    return Download(WRITERS[form](result), f"{result.what}.{form}", MEDIA_TYPES[form])
