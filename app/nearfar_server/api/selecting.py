"""The fields that choose items and their attributes: `where`, `exclude`, `only`."""

from typing import Annotated, Any

import orjson
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, FiniteFloat, with_config
from typing_extensions import TypedDict

from nearfar_engine.columns import BOUNDS
from nearfar_server.api.fields import Count, Id, Integer, Rows, expected, mostly_uniform
from nearfar_server.api.problems import CHOICE
from nearfar_server.catalog.attributes.conditions import spells_number
from nearfar_server.catalog.attributes.selection import IdList, Selection, check_length
from nearfar_server.catalog.resource import Context, Resource, Schema
from nearfar_server.catalog.resources.sets.collection import SetCollection
from nearfar_server.errors import InvalidError, NotFoundError

_MOST_CHOSEN, _MOST_REFERENCES = 1000, 32

Scalar = (
    Annotated[str | Integer | FiniteFloat | bool, expected("a string, a finite number or a bool")]
    | None
)
Bound = Annotated[str | Integer | FiniteFloat, expected("a finite number or a string")]
_Values = mostly_uniform(Scalar)


def _described(kind: Any, description: str, example: Any) -> Any:
    return Annotated[kind, Field(description=description, examples=[example])]


_TESTS = {
    "in": _described(_Values, "The attribute has one of these values.", ["Comedy", "Drama"]),
    "not_in": _described(
        _Values, "The attribute has none of these values, or is absent.", ["Horror"]
    ),
    "all": _described(_Values, "The attribute's list contains all of these values.", ["Comedy"]),
    "exists": _described(
        bool,
        "If true, the attribute is present, and neither null nor an empty list. False is the "
        "opposite.",
        True,
    ),
    "gt": _described(Bound, "The attribute is greater than this.", 0),
    "gte": _described(Bound, "The attribute is greater than or equal to this.", 1990),
    "lt": _described(Bound, "The attribute is less than this.", 2000),
    "lte": _described(Bound, "The attribute is less than or equal to this.", 1999),
}
Condition = with_config(ConfigDict(extra="forbid", strict=True))(
    TypedDict("Condition", _TESTS, total=False)  # type: ignore[operator]
)
Condition.__doc__ = (
    "Tests on one attribute, all of which must hold. A list matches if one of its values does. "
    "Bounds are all numbers or all strings, and ISO 8601 dates compare as instants."
)


def _check_condition(tests: dict[str, Any]) -> dict[str, Any]:
    if not tests:
        raise ValueError(f"a condition needs one of {', '.join(_TESTS)}")
    if len(tests) > 1:
        bounds = [tests[key] for key in tests if key in BOUNDS]
        texts = [bound for bound in bounds if isinstance(bound, str)]
        if len(texts) < len(bounds) and not all(map(spells_number, texts)):
            raise ValueError("the bounds on one attribute must be all numbers or all strings")
    return tests


_Test = Annotated[
    Annotated[Condition, AfterValidator(_check_condition), CHOICE] | Annotated[Scalar, CHOICE],  # type: ignore[valid-type]
    Field(union_mode="left_to_right"),  # The default mode would check a long list twice.
]
_NESTED: Any = "Where"
Where: Any = with_config(ConfigDict(strict=True))(
    TypedDict(  # type: ignore[operator]
        "Where",
        {
            "$or": _described(
                Rows[_NESTED],
                "At least one of these conditions holds.",
                [{"year": 1994}, {"new": True}],
            ),
            "$and": _described(
                Rows[_NESTED], "All of these conditions hold.", [{"year": {"gt": 1990}}]
            ),
            "$not": _described(_NESTED, "This condition does not hold.", {"genre": "Horror"}),
        },
        total=False,
        extra_items=_Test,
    )
)
Where.__doc__ = (
    "Conditions on attributes, all of which must hold. Each key other than `$or`, `$and` and "
    "`$not` names an attribute, and has either the value that it must equal or an object of tests. "
    "Names that lead into the same list, such as `offers.store` and `offers.stock`, must hold for "
    "one object in it."
)


class Conditional(Schema):
    where: Where | None = Field(None, examples=[{"year": {"gte": 1990}}])
    """Selects the items whose attributes meet all of these conditions. A dotted name such as
    `shop.city` refers to a nested attribute."""

    def selection(self, resource: Resource[Any]) -> Selection:
        return Selection(resource.context.settings, self.where)


class StoredSet(Schema):
    """A reference to a stored set, such as a user's history. Its tokens are used as ids."""

    sets: str = Field(examples=["history"])
    """The name of the set collection."""
    id: Id = Field(examples=[7])
    """The id of the set. If there is no such set, it has no tokens."""
    last: Count | None = Field(None, examples=[None])
    """Use only this many of the set's newest tokens."""

    def collection(self, context: Context, field: str) -> SetCollection:
        try:
            sets: SetCollection = context.find(SetCollection, self.sets)
        except NotFoundError as error:
            raise NotFoundError(f"{field}.sets: {error}") from None
        return sets

    def tokens(self, context: Context, field: str) -> bytes:
        """As a JSON list."""
        return self.collection(context, field).tokens_as_json(self.id, self.last)


_Ids: Any = mostly_uniform(Annotated[Id, CHOICE] | Annotated[StoredSet, CHOICE])
IdsOrSet = Annotated[_Ids, CHOICE] | Annotated[StoredSet, CHOICE]


class Restrictions(Conditional):
    exclude: IdsOrSet | None = Field(None, examples=[[7, 8]])
    """The ids of items to leave out: a stored set, or a list of ids and stored sets. Unknown ids
    are ignored."""
    only: IdsOrSet | None = Field(None, examples=[None])
    """Search only among these ids, given as for `exclude`. An empty list gives no hits."""
    ids_below: Annotated[int, Field(ge=0, lt=2**62)] | None = Field(None, examples=[None])
    """If the ids in this request are the column numbers of a matrix, its number of columns. The
    request is then refused unless the id of every item is an integer below that."""

    def selection(self, resource: Resource[Any], also_only: Any = None) -> Selection:
        context = resource.context
        exclude = None if self.exclude is None else listed(context, self.exclude, "exclude")
        only = [listed(context, ids, "only") for ids in (self.only, also_only) if ids is not None]
        return Selection(context.settings, self.where, exclude, only, self.ids_below)


def listed(context: Context, ids: list[Any] | StoredSet, field: str) -> IdList:
    if not isinstance(ids, list):
        return ids.tokens(context, field)
    if StoredSet not in map(type, ids):
        return ids
    check_length(ids, field, context.settings)
    references = {at: one for at, one in enumerate(ids) if type(one) is StoredSet}
    check_references(len(references), field)
    lists = [one.tokens(context, f"{field}[{at}]") for at, one in references.items()]
    lists.append(orjson.dumps([one for one in ids if type(one) is not StoredSet]))
    return b"[%b]" % b",".join(members for text in lists if (members := text[1:-1]))


def check_references(count: int, field: str) -> None:
    if count > _MOST_REFERENCES:
        raise InvalidError(f"{field}: expected at most {_MOST_REFERENCES} stored sets, got {count}")


class HitOptions(Schema):
    with_attributes: (
        Annotated[bool, CHOICE] | Annotated[Rows[str], Field(max_length=_MOST_CHOSEN), CHOICE]
    ) = Field(False, examples=[["year"]])
    """Which attributes to return with each hit: true for all, or a list of names."""


class Warned(BaseModel):
    warnings: list[str] = Field(
        default_factory=list,
        description="Present only if the request names an attribute that no item has, which may "
        "be a typo. An update or a deletion with such a name is refused if it selects any item.",
        examples=[["no item has the attribute 'prise'; the closest name is 'price'"]],
    )
