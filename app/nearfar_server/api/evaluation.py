"""Measuring the recall and the time of a method, or of a `recall`, on a user's own queries."""

from typing import Literal

from pydantic import Field

from nearfar_engine.searching import Deadline
from nearfar_server.api.access import READS
from nearfar_server.api.queries import Batch, SearchOptions
from nearfar_server.api.replies import Json
from nearfar_server.api.routing import AnyCatalog, new_router
from nearfar_server.api.selecting import Warned
from nearfar_server.api.waiting import run_large_query
from nearfar_server.catalog.resources.index import Index

router = new_router("/v1/indexes/{name}", "queries")


class RecallQuery(SearchOptions, Batch):
    """Queries (`vectors`, `ids` or `sparse`), and the `recall` or the `method` to measure."""

    order: Literal["nearest", "furthest"] = "nearest"
    """Whether to measure nearest-neighbour or furthest-neighbour search."""


class MeasuredRecall(Warned):
    """The recall and the speed of a search, compared with exact search."""

    recall: float = Field(
        description="The share of the exact hits that were found. A hit that ties with an exact "
        "one counts as found."
    )
    took_ms: float = Field(
        description="The mean time of one search with the given options, in milliseconds."
    )
    exact_ms: float = Field(description="The mean time of one exact search, in milliseconds.")


@router.post("/evaluate", response_model=MeasuredRecall, **READS)
async def evaluate_index(catalog: AnyCatalog, name: str, body: RecallQuery) -> Json:
    """Measure the recall and the speed of a `method` or a `recall` setting on your own queries.

    Each query runs once with the given options and once exactly, one at a time.
    """
    index, query = catalog.get(Index, name), body.query(body.order)

    def work(deadline: Deadline) -> Json:
        search = body.search(index)
        return Json(search.evaluate(query, deadline) | search.warnings())

    return await run_large_query(index, work)
