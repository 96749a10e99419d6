"""Recommendations, one at a time and in batches."""

import math
import time
from typing import Any

from pydantic import BaseModel, Field

from nearfar_server.api.access import READS
from nearfar_server.api.examples import has_many_objects
from nearfar_server.api.fields import Id
from nearfar_server.api.queries import timed
from nearfar_server.api.recommend_fields import RecommendBatch, RecommendQuery
from nearfar_server.api.replies import Json
from nearfar_server.api.routing import AnyCatalog, new_router
from nearfar_server.api.selecting import Warned
from nearfar_server.api.waiting import Check, run_open_ended, run_query, run_read
from nearfar_server.catalog.recommending.recommender import Recommender
from nearfar_server.catalog.resources.index import Index


class ScoredHit(BaseModel):
    id: Id = Field(description="The item.", examples=[7])
    distance: float = Field(description="To the mean or to the closest example.", examples=[0.2])
    score: float = Field(
        description="Minus the distance, or for `furthest` the distance, plus the boosts.",
        examples=[-0.15],
    )
    because: Id | None = Field(
        None,
        description="With `any`, the closest example: its id, or for a vector its position.",
        examples=[318],
    )
    attributes: dict[str, Any] = Field(default_factory=dict, description="If asked for.")


class Recommendation(Warned):
    hits: list[ScoredHit] = Field(description="Fewer than k only if nothing more qualifies.")
    missing: list[Id] = Field(
        description="The ids in `like` and `unlike` that are not held, and were skipped.",
        examples=[[]],
    )
    index: str = Field(description="The index that answered, behind any alias.", examples=["films"])
    exact: bool = Field(description="Whether it is proven that no better hit was missed.")
    took_ms: float = Field(description="In a batch, an equal share of its time.", examples=[0.3])


class Recommendations(Warned):
    results: list[Recommendation] = Field(description="One for each query, in their order.")
    took_ms: float = Field(description="For the whole batch.", examples=[40.0])


router = new_router("/v1/indexes/{name}", "queries")


@router.post("/recommend", response_model=Recommendation, **READS)
async def recommend(catalog: AnyCatalog, name: str, body: RecommendQuery) -> Json:
    """Items like some examples, under conditions, boosts, caps and rules for variety.

    The answer is that of brute force: all items that qualify, best `score` first, without those
    that would break a cap or the spacing.
    """
    start, index = time.perf_counter_ns(), catalog.get(Index, name)
    is_slow = index.needs or has_many_objects(body.like) or has_many_objects(body.unlike)
    parsed = await run_read(body.parsed, index) if is_slow else body.parsed(index)
    recommender = Recommender(index)

    def work(check: Check, before_round: Check) -> Json:
        result = recommender.result(parsed, check, before_round)
        return Json(timed([result], start, is_batch=False) | recommender.warnings())

    return await run_open_ended(recommender.pool, index, parsed.cost(recommender), work)


@router.post("/recommend/batch", response_model=Recommendations, **READS)
async def recommend_batch(catalog: AnyCatalog, name: str, body: RecommendBatch) -> Json:
    """Many recommendations, which share passes over the data and use a worker's threads."""
    start, index = time.perf_counter_ns(), catalog.get(Index, name)
    recommender = Recommender(index)
    recommender.check_batch(len(body.queries), "queries")

    def work(check: Check) -> Json:
        results = recommender.results(body.parsed(index), check)
        return Json(timed(results, start, is_batch=True) | recommender.warnings())

    return await run_query(recommender.pool, index, math.inf, work)
