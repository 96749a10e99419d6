"""Recommendations, one at a time and in batches."""

import time
from typing import Any

from pydantic import BaseModel, Field

from nearfar_engine.searching import Deadline
from nearfar_server.api.access import READS
from nearfar_server.api.examples import has_many_objects
from nearfar_server.api.fields import Id
from nearfar_server.api.recommend_fields import RecommendBatch, RecommendQuery
from nearfar_server.api.replies import Answers, Json
from nearfar_server.api.routing import AnyCatalog, new_router
from nearfar_server.api.selecting import Warned
from nearfar_server.api.waiting import Prepared, run_large_query, run_query
from nearfar_server.catalog.query.recommend import Recommender
from nearfar_server.catalog.resources.index import Index
from nearfar_server.catalog.views import View


class ScoredHit(BaseModel):
    """A recommended item."""

    id: Id = Field(description="The item's id.", examples=[7])
    distance: float = Field(
        description="Its distance to the mean of the examples or, if `combine` is `any`, to the "
        "closest example.",
        examples=[0.2],
    )
    score: float = Field(
        description="The negated `distance` (for the order `furthest`, the `distance` itself) "
        "plus the boosts. Higher is better.",
        examples=[-0.15],
    )
    because: Id | None = Field(
        None,
        description="Present if `combine` is `any`: the id of the closest example or, if that is "
        "a vector, its position in `like`.",
        examples=[318],
    )
    attributes: dict[str, Any] = Field(
        default_factory=dict,
        description="The item's attributes. Present only if the request had `with_attributes`.",
    )


class Recommendation(Warned):
    """The answer to one recommendation request."""

    hits: list[ScoredHit] = Field(
        description="The items, best `score` first or, with `diversity`, in the order of picking. "
        "There are fewer than k only if no more qualify."
    )
    missing: list[Id] = Field(
        description="The ids in `like` and `unlike` that do not exist, and were skipped.",
        examples=[[]],
    )
    index: str = Field(
        description="The name of the index that answered. If the request named an alias, it is "
        "the alias' target.",
        examples=["films"],
    )
    exact: bool = Field(description="True if it is proven that no better hit was missed.")
    took_ms: float = Field(
        description="The time that the server took, in milliseconds. In a batch, an equal share "
        "of the batch's time.",
        examples=[0.3],
    )


class Recommendations(Warned):
    """The answers to a batch of recommendation requests."""

    results: list[Recommendation] = Field(
        description="One result for each query, in the order of the queries."
    )
    took_ms: float = Field(
        description="The time that the server took for the whole batch, in milliseconds.",
        examples=[40.0],
    )


router = new_router("/v1/indexes/{name}", "queries")


@router.post("/recommend", response_model=Recommendation, **READS)
async def recommend(catalog: AnyCatalog, name: str, body: RecommendQuery) -> Json:
    """Recommend items that are like some examples, subject to conditions, boosts and caps.

    By default the answer equals that of brute force: take all items that qualify, best `score`
    first, skip each that would break a cap or the spacing, skip `offset` hits, and return `k`. If
    none of the `like` examples exists, the reply is 404 `item_not_found`.
    """
    start, index = time.perf_counter_ns(), catalog.get(Index, name)

    def prepare() -> Prepared:
        (options, personal), recommender = body.parsed(index), Recommender(index)

        def work(deadline: Deadline) -> Json:
            result = recommender.result(options, personal, deadline)
            return Answers(result, start, False, recommender.warnings())

        return recommender.cost_of(options, personal), work

    is_slow = bool(index.needs) or has_many_objects(body.like) or has_many_objects(body.unlike)
    return await run_query(index, prepare, is_slow)


@router.post("/recommend/batch", response_model=Recommendations, **READS)
async def recommend_batch(catalog: AnyCatalog, name: str, body: RecommendBatch) -> Json:
    """Run many recommendation requests, each with its own fields, faster than one by one."""
    start, index = time.perf_counter_ns(), catalog.get(Index, name)
    View(index).check_batch(len(body.queries), "queries")

    def work(deadline: Deadline) -> Json:
        recommender = Recommender(index)
        results = recommender.results(body.parsed(index), len(body.queries), deadline)
        return Answers(results, start, True, recommender.warnings())

    return await run_large_query(index, work)
