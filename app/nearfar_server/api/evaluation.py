"""Measuring the recall and the time of a method, or of a `recall`, on a user's own queries."""

import math
from typing import Literal

from pydantic import Field

from nearfar_server.api.access import READS
from nearfar_server.api.queries import Batch, SearchOptions
from nearfar_server.api.replies import Json
from nearfar_server.api.routing import AnyCatalog, new_router
from nearfar_server.api.selecting import Warned
from nearfar_server.api.waiting import Check, run_query, run_read
from nearfar_server.catalog.resources.index import Index

router = new_router("/v1/indexes/{name}", "queries")


class RecallQuery(SearchOptions, Batch):
    """Give `vectors` or `ids`, and the `recall` or the `method` to measure."""

    order: Literal["nearest", "furthest"] = "nearest"
    """The kind of query."""


class MeasuredRecall(Warned):
    recall: float = Field(description="The share of the exact hits that were found. Ties count.")
    took_ms: float = Field(description="The mean time of one search, as it was asked for.")
    exact_ms: float = Field(description="The mean time of one exact search.")


@router.post("/evaluate", response_model=MeasuredRecall, **READS)
async def evaluate_index(catalog: AnyCatalog, name: str, body: RecallQuery) -> Json:
    """Run each query as it is asked for and exactly, one at a time, and compare the answers."""
    index, query = catalog.get(Index, name), body.query(body.order)
    search = await run_read(body.search, index)

    def work(check: Check) -> Json:
        return Json(search.evaluate(query, check) | search.warnings())

    return await run_query(search.pool, index, math.inf, work)
