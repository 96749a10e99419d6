"""The examples of a recommendation: ids, items of other indexes, and vectors."""

from typing import Annotated, Any

from pydantic import Field, FiniteFloat

from nearfar_engine import InvalidInputError
from nearfar_engine.arrays import Floats
from nearfar_server.api.fields import Id, mostly_uniform, one_of
from nearfar_server.api.matrices import SparseVector, Vector, decode_one
from nearfar_server.api.problems import CHOICE
from nearfar_server.api.selecting import StoredSet
from nearfar_server.catalog.query.examples import (
    GivenExamples,
    Items,
    ResolvedExamples,
    check_count,
)
from nearfar_server.catalog.resource import Schema
from nearfar_server.catalog.resources.index import Index
from nearfar_server.errors import InvalidError

_FEW_OBJECTS = 64


class Example(Schema):
    """One example of a recommendation. Give one of `id`, `vector` and `sparse`."""

    id: Id | None = Field(None, examples=[7])
    """The id of a stored item."""
    index: str | None = Field(None, examples=["users"])
    """The index that holds `id`, such as one of users. By default, the index that is searched."""
    vector: Vector | None = Field(None, examples=[None])
    """A vector, with as many values as a query's vector."""
    sparse: SparseVector | None = Field(None, examples=[None])
    """A sparse vector. Only an index with an embedder takes one."""
    weight: Annotated[FiniteFloat, Field(gt=0)] | None = Field(None, examples=[2.0])
    """Its weight in the mean, 1 by default. It is refused in `unlike`, and if `combine` is
    `any`."""

    def held_vector(self, index: Index, place: str) -> Floats | None:
        """Its `vector` or `sparse` as the index would hold it, or None if it is an item."""
        try:
            field = one_of(self, "id", "vector", "sparse")
        except InvalidError as error:
            raise InvalidError(f"{place}: {error}") from None
        if field == "id":
            return None
        if self.index is not None:
            raise InvalidError(
                f"{place}: `index` applies only to an `id`; leave it out for a vector"
            )
        try:
            sent = decode_one(self.vector, self.sparse, index.input_dim)
            return index.as_held(index.admit(sent, field), field)
        except (InvalidError, InvalidInputError) as error:
            raise InvalidError(f"{place}.{error}") from None


_ExampleList: Any = mostly_uniform(Annotated[Example, CHOICE] | Annotated[Id, CHOICE], Example)
ExamplesOrSet = Annotated[
    Annotated[_ExampleList, CHOICE] | Annotated[StoredSet, CHOICE],
    Field(union_mode="left_to_right"),
]


def has_many_objects(given: object) -> bool:
    """Whether `examples_of` would take long, as it goes through objects one by one."""
    return isinstance(given, list) and len(given) > _FEW_OBJECTS and Example in map(type, given)


def examples_of(index: Index, given: list[Any] | StoredSet, field: str) -> GivenExamples:
    """Consecutive items of one index form a run, whose ids are looked up at once."""
    if not isinstance(given, list):
        return given.tokens(index.context, field)
    check_count(len(given), field)
    if Example not in map(type, given):
        return [Items(given, None, [])]
    runs: list[Items | ResolvedExamples] = []
    for position, one in enumerate(given):
        example: Any = one if type(one) is Example else Example.model_construct(id=one)
        weights = [] if example.weight is None else [example.weight]
        if (vector := example.held_vector(index, f"{field}[{position}]")) is not None:
            runs.append(ResolvedExamples(vector, [position], weights))
            continue
        last, kind = runs[-1] if runs else None, (example.index, bool(weights))
        if isinstance(last, Items) and (last.source, bool(last.weights)) == kind:
            last.ids.append(example.id)
            last.weights.extend(weights)
        else:
            runs.append(Items([example.id], example.index, weights))
    return runs
