"""Similarity joins and their results."""

from typing import Annotated, Any, Literal, get_args

from fastapi import Response
from pydantic import BaseModel, BeforeValidator, Field

from nearfar_engine import Join
from nearfar_engine.joins import JoinMethod
from nearfar_engine.searching import Metric
from nearfar_engine.sets import Measure
from nearfar_server.api.fields import Count, Id, Limit, Recall
from nearfar_server.api.jobs import JobFacts, Wait, started, starts_job
from nearfar_server.api.replies import Download, Json
from nearfar_server.api.routing import TheCatalog, new_router
from nearfar_server.api.selecting import Warned, Where
from nearfar_server.api.set_queries import SimilarityBounds
from nearfar_server.api.waiting import run_write
from nearfar_server.catalog.joins.results import JoinResult
from nearfar_server.catalog.joins.starting import start_join
from nearfar_server.catalog.resource import Seed
from nearfar_server.errors import InvalidError
from nearfar_server.files.exports import MEDIA_TYPES, WRITERS, Format

Cursor = Annotated[
    str,
    Field(
        pattern=r"^[0-9]{0,18}$",
        description="The `next_cursor` of the previous page. Leave it out for the first page.",
    ),
]

PageSize = Annotated[
    Limit | None, Field(description="The maximum number of entries on the page, 1,000 by default.")
]
FileFormat = Annotated[
    Format | None,
    Field(description="Download everything as one file. It excludes `limit` and `cursor`."),
]
_PAGE = 1000
_FILES: dict[int | str, dict[str, Any]] = {
    200: {"content": {kind: {} for kind in MEDIA_TYPES.values()}}
}


def _refuse_a_metric(measure: object) -> object:
    if measure != "cosine" and measure in get_args(Metric):
        raise ValueError(f"`{measure}` is a metric; to join indexes by theirs, leave `measure` out")
    return measure


class JoinRequest(SimilarityBounds):
    """A join. Give `threshold` for all pairs that reach it, `k` for each item's best, or both."""

    left: str = Field(examples=["baskets"])
    """The name of a set collection or an index."""
    right: str | None = Field(None, examples=[None])
    """The name of a second one of the same kind. Without it, `left` is joined with itself."""
    k: Count | None = Field(None, examples=[None])
    """Finds the k most similar right items of each left item. Ties go to the item written first."""
    measure: Annotated[Measure | None, BeforeValidator(_refuse_a_metric)] = Field(
        None, examples=["jaccard"]
    )
    """The similarity measure. For sets it is `jaccard` by default. Indexes take `cosine`, or, with
    `k` and no `measure`, are joined by their own metric."""
    left_where: Where | None = Field(None, examples=[{"stock": {"gt": 0}}])
    """Conditions on the attributes of the left items. Without `right`, they apply to both sides
    unless `right_where` is given."""
    right_where: Where | None = Field(None, examples=[None])
    """Conditions on the attributes of the right items. `{}` allows all."""
    recall: Recall = 1.0
    """The minimum share of the true pairs to find. 1 means exact. Every reported pair is
    verified."""
    method: JoinMethod = "auto"
    """The algorithm; `auto` chooses by estimated cost. `allpairs` is exact. `cpsjoin` and `minhash`
    need a `recall` below 1, and take neither `k` nor `containment`. `graph` joins indexes
    approximately, and needs `k`."""
    candidates: Count | None = Field(None, examples=[None])
    """For the method `graph`, the beam width. By default it is the graph's own."""
    output: Literal["pairs", "groups"] = "pairs"
    """`pairs` keeps the pairs and their groups. `groups` keeps only the groups (the connected
    components), so without `k` it is not limited by `max_pairs`."""
    max_pairs: Annotated[int, Field(ge=0, lt=2**63)] = Join.max_pairs
    """A join with more pairs than this fails with `too_many_pairs`."""
    seed: Seed = 0


class Pair(BaseModel):
    """Two similar items."""

    left: Id = Field(description="The id of the item from `left`.")
    right: Id = Field(
        description="The id of the item from `right`, or in a self-join of another item from "
        "`left`."
    )
    similarity: float = Field(description="Their similarity by the join's `measure`.")


class DistancePair(BaseModel):
    """An item and one of its nearest neighbours, from a join of indexes by their metric."""

    left: Id = Field(description="The id of the item from `left`.", examples=[7])
    right: Id = Field(description="The id of one of its k nearest items.", examples=[318])
    distance: float = Field(
        description="Their distance, as `/nearest` would report it.", examples=[0.25]
    )


class StartedJoin(Warned, JobFacts):
    """The job of a join that was just started, with any warnings about its conditions."""


class Pairs(BaseModel):
    """One page of the pairs of a join."""

    pairs: list[Pair | DistancePair] = Field(
        description="The pairs. They have `distance` if indexes were joined by their metric, and "
        "else `similarity`."
    )
    next_cursor: str | None = Field(
        description="Send this as `cursor` to get the next page. It is null on the last page."
    )


class Groups(BaseModel):
    """One page of the groups of a join."""

    groups: list[list[Id]] = Field(
        description="Each group lists the ids of items that are connected by pairs, directly or "
        "indirectly."
    )
    next_cursor: str | None = Field(
        description="Send this as `cursor` to get the next page. It is null on the last page."
    )


router = new_router("/v1/joins", "joins")


@router.post("", **starts_job(StartedJoin))
async def join(catalog: TheCatalog, body: JoinRequest, wait: Wait = 0) -> Json:
    """Start a job that finds similar pairs within a set collection or an index, or between two.

    The job sees the data as it is now. Its pairs and groups are kept until the job is deleted or
    expires.
    """
    sides = {"left", "right", "left_where", "right_where"}
    options = body.model_dump(exclude=sides, exclude_none=True)
    arguments = body.left, body.right, options, body.left_where, body.right_where
    job, warnings = await run_write(catalog, start_join, catalog, *arguments)
    return await started(catalog, job, wait, warnings)


@router.get("/{job_id}/pairs", response_model=Pairs, responses=_FILES)
def join_pairs(
    catalog: TheCatalog,
    job_id: str,
    limit: PageSize = None,
    cursor: Cursor = "",
    format: FileFormat = None,
) -> Response:
    """Get the pairs of a finished join, page by page or, with `format`, as one file.

    The most similar pairs come first. For a join with `k`, the pairs are grouped by left item, each
    with its best pair first.
    """
    result = JoinResult(catalog.context.store, catalog.jobs.get(job_id), "pairs")
    return _reply(result, limit, cursor, format)


@router.get("/{job_id}/groups", response_model=Groups, responses=_FILES)
def join_groups(
    catalog: TheCatalog,
    job_id: str,
    limit: PageSize = None,
    cursor: Cursor = "",
    format: FileFormat = None,
) -> Response:
    """Get the groups of a finished join, page by page or, with `format`, as one file.

    A group is a connected component: items that are linked by pairs, directly or indirectly.
    """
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
