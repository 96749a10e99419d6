"""Search among the sets of a collection."""

import math
import time
from typing import Annotated, Any

from pydantic import BaseModel, Field

from nearfar_engine.sets import Measure, rule_of
from nearfar_server.api.access import READS
from nearfar_server.api.fields import Count, Id, Rows, one_of
from nearfar_server.api.queries import timed
from nearfar_server.api.replies import Json
from nearfar_server.api.routing import AnyCatalog, new_router
from nearfar_server.api.selecting import HitOptions, Restrictions, Warned
from nearfar_server.api.waiting import Check, run_query
from nearfar_server.catalog.registry import ReadableCatalog
from nearfar_server.catalog.resource import Schema
from nearfar_server.catalog.resources.sets import SetCollection
from nearfar_server.catalog.set_searching import SetSearch

_Similarity = Annotated[float, Field(gt=0, le=1)]


class SimilarityBounds(Schema):
    threshold: _Similarity | None = Field(None, examples=[0.5])
    """The least similarity, taken as the decimal that was written."""
    max_similarity: _Similarity | None = Field(None, examples=[None])
    """Leaves out what is more alike than this, such as copies."""


class SetOptions(HitOptions, Restrictions, SimilarityBounds):
    measure: Measure = Field("jaccard", examples=["jaccard"])
    """`containment` is the share of the query's tokens that an item has."""
    k: Count = Field(10, examples=[10])
    """The most hits for a query. An item that shares no token with it is never one."""


class SetQuery(SetOptions):
    """Give `set`, `text`, or the `id` of an item, which is then left out."""

    set: Rows[Id] | None = Field(None, examples=[["milk", "tea"]])
    text: str | None = Field(None, examples=[None])
    id: Id | None = Field(None, examples=[None])


class SetBatchQuery(SetOptions):
    """Give `sets`, `texts` or `ids`. The other fields hold for every query."""

    sets: Rows[Rows[Id]] | None = Field(None, examples=[[["milk", "tea"], ["jam"]]])
    """The tokens of each query."""
    texts: Rows[str] | None = Field(None, examples=[None])
    """For a collection with a tokenizer."""
    ids: Rows[Id] | None = Field(None, examples=[None])
    """Stored items to search from. Each is left out of its own hits."""


class Match(BaseModel):
    id: Id
    similarity: float
    attributes: dict[str, Any] = Field(default_factory=dict, description="If asked for.")


class Matches(Warned):
    hits: list[Match]
    took_ms: float = Field(description="In a batch, an equal share of its time.", examples=[0.2])


class BatchMatches(Warned):
    results: list[Matches] = Field(description="One for each query, in their order.")
    took_ms: float = Field(description="The time in the server.", examples=[0.4])


router = new_router("/v1/sets", "sets")


@router.post("/{name}/search", response_model=Matches, **READS)
async def search_sets(catalog: AnyCatalog, name: str, body: SetQuery) -> Json:
    """The k most similar sets, of those that reach any threshold. Always exact."""
    field = one_of(body, "set", "text", "id")
    return await _answer(catalog, name, body, [getattr(body, field)], field)


@router.post("/{name}/search/batch", response_model=BatchMatches, **READS)
async def search_sets_batch(catalog: AnyCatalog, name: str, body: SetBatchQuery) -> Json:
    """The same for many queries, on all of a worker's threads."""
    field = one_of(body, "sets", "texts", "ids")
    return await _answer(catalog, name, body, getattr(body, field), field)


async def _answer(
    catalog: ReadableCatalog, name: str, body: SetOptions, subjects: list[Any], field: str
) -> Json:
    start, sets = time.perf_counter_ns(), catalog.get(SetCollection, name)
    rule = rule_of(body.measure, body.threshold, body.max_similarity or 1.0)
    search = SetSearch(sets, subjects, field, body.selection(sets))

    def work(check: Check) -> Json:
        results = search.results(rule, body.k, body.with_attributes, check)
        return Json(timed(results, start, isinstance(body, SetBatchQuery)) | search.warnings())

    return await run_query(catalog.pool, sets, math.inf, work)
