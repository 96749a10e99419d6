"""What all queries on a vector index share: their fields, their results and their answering."""

import math
import time
from abc import abstractmethod
from functools import lru_cache
from typing import Any, ClassVar

from pydantic import BaseModel, Field

from nearfar_engine import Band, Query
from nearfar_engine.arrays import Array
from nearfar_engine.searching import Deadline, Order
from nearfar_server.api.fields import Count, Id, Recall, Rows, one_of
from nearfar_server.api.matrices import SparseVector, Vector, Vectors, decode_one
from nearfar_server.api.replies import Answers, Json
from nearfar_server.api.selecting import HitOptions, Restrictions, Warned
from nearfar_server.api.waiting import Prepared, run_query
from nearfar_server.catalog.query.search import Searcher
from nearfar_server.catalog.registry import ReadableCatalog
from nearfar_server.catalog.resources.index import Index

_query = lru_cache(Query)


def band_between(low: float | None, high: float | None, c: float = 1.0) -> Band:
    """An edge that is not given is open."""
    return Band(-math.inf if low is None else low, math.inf if high is None else high, c)


class Subjects(Restrictions):
    is_batch: ClassVar[bool]

    @abstractmethod
    def subjects(self, index: Index) -> tuple[Array | list[Id], str]:
        """What to search from, and the field that gave it."""

    def search(self, index: Index) -> Searcher:
        return Searcher(index, *self.subjects(index), self.selection(index))


class Single(Subjects):
    vector: Vector | None = Field(None, examples=[[0.1, 0.2, 0.3]])
    """The query vector."""
    id: Id | None = Field(None, examples=[None])
    """Instead of `vector`, the id of a stored item to search from. It is left out of the
    results."""
    sparse: SparseVector | None = Field(None, examples=[None])
    """A sparse vector instead of `vector`. Only an index with an embedder takes one."""

    is_batch = False

    def subjects(self, index: Index) -> tuple[Array | list[Id], str]:
        field = one_of(self, "vector", "id", "sparse")
        if self.id is not None:
            return [self.id], field
        return index.admit(decode_one(self.vector, self.sparse, index.input_dim), field), field


class Batch(Subjects, Vectors):
    ids: Rows[Id] | None = Field(None, examples=[None])
    """Instead of `vectors`, stored items to search from. Each is left out of its own hits."""

    is_batch = True

    def subjects(self, index: Index) -> tuple[Array | list[Id], str]:
        field = one_of(self, "vectors", "ids", "sparse")
        return (index.admit(self.rows(index.input_dim)) if self.ids is None else self.ids), field


class SearchOptions(Subjects):
    k: Count = 10
    """The number of hits to return for each query."""
    method: str = "auto"
    """`auto` is exact unless `recall` is below 1, and `exact` always is. Any other name selects an
    approximate method that the index has built, such as `graph`."""
    recall: Recall = 1.0
    """With the method `auto`, each true hit is found with at least this probability. 1 means exact,
    and a lower value may be faster."""
    candidates: Count | None = None
    """How many items a named `method` examines in each segment; for `graph`, the beam width. More
    is slower and finds more true hits. By default, the method's own setting applies."""

    def query(self, order: Order, band: Band | None = None) -> Query:
        return _query(order, self.k, self.method, self.recall, self.candidates, band)


class Options(SearchOptions, HitOptions):
    pass


class SingleQuery(Options, Single):
    """A nearest- or furthest-neighbour query. Give one of `vector`, `id` and `sparse`."""


class BatchQuery(Options, Batch):
    """Queries that share their options. Give one of `vectors`, `ids` and `sparse`."""


class Hit(BaseModel):
    """An item that a query found."""

    id: Id = Field(description="The item's id.")
    distance: float = Field(description="Its true distance from the query, by the index's metric.")
    attributes: dict[str, Any] = Field(
        default_factory=dict,
        description="The item's attributes. Present only if the request had `with_attributes`.",
    )


class Result(Warned):
    """The answer to one query."""

    hits: list[Hit] = Field(description="Up to k items, in the order that the query asked for.")
    exact: bool = Field(description="True if it is proven that no better hit was missed.")
    method: str = Field(
        description="The method that the request named. For `auto`, it is `exact` if the answer "
        "is exact."
    )
    examined: int = Field(description="The number of items whose true distance was computed.")
    took_ms: float = Field(
        description="The time that the server took, in milliseconds. In a batch, an equal share "
        "of the batch's time."
    )


class FurthestResult(Result):
    """The answer to one furthest-neighbour query."""

    ratio_bound: float | None = Field(
        description="A proven bound: the true furthest distance is at most this many times the "
        "first hit's. It is 1 for an exact answer. It is null with no hits, and for an "
        "approximate answer under `dot` or at distance 0."
    )


class Results(Warned):
    """The answers to a batch of queries."""

    results: list[Result] = Field(
        description="One result for each query, in the order of the queries."
    )
    took_ms: float = Field(
        description="The time that the server took for the whole batch, in milliseconds."
    )


class FurthestResults(Warned):
    """The answers to a batch of furthest-neighbour queries."""

    results: list[FurthestResult] = Field(
        description="One result for each query, in the order of the queries."
    )
    took_ms: float = Field(
        description="The time that the server took for the whole batch, in milliseconds."
    )


async def answer(catalog: ReadableCatalog, name: str, body: Options, query: Query) -> Json:
    start, index = time.perf_counter_ns(), catalog.get(Index, name)

    def prepare() -> Prepared:
        search = body.search(index)

        def work(deadline: Deadline) -> Json:
            results = search.results(query, body.with_attributes, deadline)
            return Answers(results, start, body.is_batch, search.warnings())

        return search.cost_of(query), work

    return await run_query(index, prepare, is_slow_to_prepare=bool(index.needs))
