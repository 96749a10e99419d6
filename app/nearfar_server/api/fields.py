"""Field types that several requests share."""

from functools import reduce
from operator import or_
from typing import Annotated, Any, TypeVar

from pydantic import Field, GetPydanticSchema
from pydantic.json_schema import SkipJsonSchema

from nearfar_server.api.problems import CHOICE, SHORTCUT
from nearfar_server.errors import InvalidError

Item = TypeVar("Item")


def expected(what: str) -> GetPydanticSchema:
    """One plain message for a union, in place of one for each of its members."""
    error = {"custom_error_type": "expected", "custom_error_message": f"expected {what}"}
    return GetPydanticSchema(lambda source, handler: {**handler(source), **error})


Rows = Annotated[list[Item], Field(fail_fast=True)]
Integer = Annotated[int, Field(ge=-(2**63), le=2**64 - 1)]
Count = Annotated[int, Field(ge=1, lt=2**31)]
Recall = Annotated[float, Field(gt=0, le=1)]
Limit = Annotated[int, Field(ge=1, le=100_000)]
_Text = Annotated[str, Field(min_length=1)]
Id = Annotated[Integer | _Text, expected("a non-empty string or a 64-bit integer")]


def mostly_uniform(member: Any, *first: Any) -> Any:
    """A list of a union that takes integers and strings. Most lists hold only one of the two, and
    checking for that is several times faster than trying the union on each value. Lists of the
    types `first` are tried before those."""
    integer = Annotated[int, Field(ge=-(2**63), lt=2**63)]
    uniform = (Annotated[SkipJsonSchema[Rows[one]], SHORTCUT] for one in (*first, integer, _Text))  # type: ignore[valid-type]
    forms = reduce(or_, (*uniform, Annotated[Rows[member], CHOICE]))
    return Annotated[forms, Field(union_mode="left_to_right")]


def one_of(schema: object, *fields: str) -> str:
    """The name of the only one among `fields` that is given."""
    given = [field for field in fields if getattr(schema, field) is not None]
    if len(given) != 1:
        *others, last = (f"`{field}`" for field in fields)
        raise InvalidError(f"give exactly one of {', '.join(others)} and {last}")
    return given[0]
