"""Search among the sets of a collection."""

import time
from typing import Annotated, Any

from pydantic import BaseModel, Field

from nearfar_engine.searching import Deadline
from nearfar_engine.sets import Measure, rule_of
from nearfar_server.api.access import READS
from nearfar_server.api.fields import Count, Id, Rows, one_of
from nearfar_server.api.replies import Answers, Json
from nearfar_server.api.routing import AnyCatalog, new_router
from nearfar_server.api.selecting import HitOptions, Restrictions, Warned
from nearfar_server.api.waiting import run_large_query
from nearfar_server.catalog.registry import ReadableCatalog
from nearfar_server.catalog.resource import Schema
from nearfar_server.catalog.resources.sets.collection import SetCollection
from nearfar_server.catalog.set_searching import SetSearch

_Similarity = Annotated[float, Field(gt=0, le=1)]


class SimilarityBounds(Schema):
    threshold: _Similarity | None = Field(None, examples=[0.5])
    """The minimum similarity, inclusive. It is read as an exact decimal, so 7/25 meets 0.28."""
    max_similarity: _Similarity | None = Field(None, examples=[None])
    """The maximum similarity, inclusive. Use it to leave out copies and near-duplicates."""


class SetOptions(HitOptions, Restrictions, SimilarityBounds):
    measure: Measure = Field("jaccard", examples=["jaccard"])
    """The similarity of a query with `a` tokens and an item with `b` tokens, of which `o` are
    shared: `jaccard` is o/(a + b − o), `cosine` o/√(ab), `dice` 2o/(a + b), `braun_blanquet`
    o/max(a, b), and `containment` o/a."""
    k: Count = Field(10, examples=[10])
    """The maximum number of hits per query. An item that shares no token with it is never a hit."""


class SetQuery(SetOptions):
    """A search among sets. Give one of `set`, `text` and `id`."""

    set: Rows[Id] | None = Field(None, examples=[["milk", "tea"]])
    """The tokens of the query, as strings or integers. They do not go through the tokenizer."""
    text: str | None = Field(None, examples=[None])
    """A text, which the collection's tokenizer turns into tokens."""
    id: Id | None = Field(None, examples=[None])
    """The id of a stored item to search from. It is left out of the hits."""


class SetBatchQuery(SetOptions):
    """Searches that share their options. Give one of `sets`, `texts` and `ids`."""

    sets: Rows[Rows[Id]] | None = Field(None, examples=[[["milk", "tea"], ["jam"]]])
    """The tokens of each query."""
    texts: Rows[str] | None = Field(None, examples=[None])
    """The text of each query, which the collection's tokenizer turns into tokens."""
    ids: Rows[Id] | None = Field(None, examples=[None])
    """The ids of stored items to search from. Each is left out of its own hits."""


class Match(BaseModel):
    """A set that a search found."""

    id: Id = Field(description="The item's id.")
    similarity: float = Field(description="Its similarity to the query, by the chosen `measure`.")
    attributes: dict[str, Any] = Field(
        default_factory=dict,
        description="The item's attributes. Present only if the request had `with_attributes`.",
    )


class Matches(Warned):
    """The answer to one search among sets."""

    hits: list[Match] = Field(
        description="Up to k items, most similar first. Ties go to the item written first."
    )
    took_ms: float = Field(
        description="The time that the server took, in milliseconds. In a batch, an equal share "
        "of the batch's time.",
        examples=[0.2],
    )


class BatchMatches(Warned):
    """The answers to a batch of searches among sets."""

    results: list[Matches] = Field(
        description="One result for each query, in the order of the queries."
    )
    took_ms: float = Field(
        description="The time that the server took for the whole batch, in milliseconds.",
        examples=[0.4],
    )


router = new_router("/v1/sets", "sets")


@router.post("/{name}/search", response_model=Matches, **READS)
async def search_sets(catalog: AnyCatalog, name: str, body: SetQuery) -> Json:
    """Find the k sets most similar to some tokens, a text or a stored set. The answer is exact."""
    field = one_of(body, "set", "text", "id")
    return await _answer(catalog, name, body, [getattr(body, field)], field)


@router.post("/{name}/search/batch", response_model=BatchMatches, **READS)
async def search_sets_batch(catalog: AnyCatalog, name: str, body: SetBatchQuery) -> Json:
    """Run many searches among sets with the same options, in parallel."""
    field = one_of(body, "sets", "texts", "ids")
    return await _answer(catalog, name, body, getattr(body, field), field)


async def _answer(
    catalog: ReadableCatalog, name: str, body: SetOptions, subjects: list[Any], field: str
) -> Json:
    start, sets = time.perf_counter_ns(), catalog.get(SetCollection, name)
    rule = rule_of(body.measure, body.threshold, body.max_similarity or 1.0)

    def work(_deadline: Deadline) -> Json:
        search = SetSearch(sets, subjects, field, body.selection(sets))
        results = search.results(rule, body.k, body.with_attributes)
        return Answers(results, start, isinstance(body, SetBatchQuery), search.warnings())

    return await run_large_query(sets, work)
