"""The examples of a recommendation: ids, items of other indexes, and vectors."""

from typing import Annotated, Any

from pydantic import Discriminator, Field, FiniteFloat

from nearfar_engine import InvalidInputError
from nearfar_engine.arrays import Floats
from nearfar_server.api.fields import Id, mostly_uniform, one_of
from nearfar_server.api.matrices import SparseVector, Vector, decode_one
from nearfar_server.api.problems import CHOICE, OTHER_CHOICE
from nearfar_server.api.selecting import StoredSet, check_references
from nearfar_server.catalog.query.examples import (
    GivenExamples,
    Items,
    ResolvedExamples,
    check_count,
    most_examples_in,
)
from nearfar_server.catalog.resource import Schema
from nearfar_server.catalog.resources.index import Index
from nearfar_server.errors import InvalidError
from nearfar_server.times import Duration, seconds_in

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


class ExampleSet(StoredSet):
    """A reference to a stored set, such as a user's history. Each of its tokens is an example."""

    weight: Annotated[FiniteFloat, Field(gt=0)] | None = Field(None, examples=[None])
    """The weight of each token in the mean, 1 by default. Like `half_life`, it is refused in
    `unlike`, and if `combine` is `any`."""
    half_life: Duration | None = Field(None, examples=[None])
    """A token's weight halves for each such duration, as in `7d`, by which it is older than the
    set's newest token."""

    def items(self, index: Index, place: str) -> Items:
        tokens, times = self.collection(index.context, place).history(self.id, self.last)
        ages = times[-1:] - times
        check_count(len(tokens), place)
        weights = [self.weight or 1.0] * len(tokens) if self.weight or self.half_life else []
        halvings = (ages / seconds_in(self.half_life)).tolist() if self.half_life else []
        return Items(tokens, None, weights, halvings)


def _tag_of(member: Any) -> str:
    """An object with `sets` is a reference, and its errors are to be those of one."""
    return OTHER_CHOICE.tag if isinstance(member, dict) and "sets" in member else CHOICE.tag


_Single: Any = Annotated[Example, CHOICE] | Annotated[Id, CHOICE]
_Member: Any = Annotated[_Single, CHOICE] | Annotated[ExampleSet, OTHER_CHOICE]
_ExampleList: Any = mostly_uniform(Annotated[_Member, Discriminator(_tag_of)], Example)
ExamplesOrSet = Annotated[
    Annotated[_ExampleList, CHOICE] | Annotated[ExampleSet, CHOICE],
    Field(union_mode="left_to_right"),
]


def has_many_objects(given: object) -> bool:
    """Whether `examples_of` would take long, as it goes through objects one by one."""
    return isinstance(given, list) and len(given) > _FEW_OBJECTS and Example in map(type, given)


def examples_of(index: Index, given: list[Any] | ExampleSet, field: str) -> GivenExamples:
    """Consecutive items of one index form a run, whose ids are looked up at once."""
    if not isinstance(given, list):
        is_weighted = given.weight or given.half_life
        return [given.items(index, field)] if is_weighted else given.tokens(index.context, field)
    check_count(len(given), field)
    kinds = [*map(type, given)]
    if references := kinds.count(ExampleSet):
        check_references(references, field)
    elif Example not in kinds:
        return [Items(given, None, [])]
    runs: list[Items | ResolvedExamples] = []
    for position, one in enumerate(given):
        if type(one) is ExampleSet:
            runs.append(one.items(index, f"{field}[{position}]"))
            continue
        example: Any = one if type(one) is Example else Example.model_construct(id=one)
        weights = [] if example.weight is None else [example.weight]
        if (vector := example.held_vector(index, f"{field}[{position}]")) is not None:
            runs.append(ResolvedExamples(vector, [position], weights))
            continue
        last, kind = runs[-1] if runs else None, (example.index, bool(weights))
        if (
            isinstance(last, Items)
            and (last.source, bool(last.weights)) == kind
            and not last.halvings
        ):
            last.ids.append(example.id)
            last.weights.extend(weights)
        else:
            runs.append(Items([example.id], example.index, weights))
    check_count(most_examples_in(runs), field)
    return runs
