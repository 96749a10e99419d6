"""Field types that several requests share."""

from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, ConfigDict, Field, FiniteFloat, GetPydanticSchema, with_config
from typing_extensions import TypedDict

from nearfar_server.api.problems import CHOICE
from nearfar_server.errors import InvalidError

Item = TypeVar("Item")


def expected(what: str) -> GetPydanticSchema:
    """One plain message for a union, in place of one for each of its members."""
    error = {"custom_error_type": "expected", "custom_error_message": f"expected {what}"}
    return GetPydanticSchema(lambda source, handler: {**handler(source), **error})


Rows = Annotated[list[Item], Field(fail_fast=True)]
Integer = Annotated[int, Field(ge=-(2**63), le=2**64 - 1)]
Id = Annotated[
    Integer | Annotated[str, Field(min_length=1)],
    expected("a non-empty string or a 64-bit integer"),
]
Scalar = (
    Annotated[str | Integer | FiniteFloat | bool, expected("a string, a finite number or a bool")]
    | None
)
Bound = Annotated[str | Integer | FiniteFloat, expected("a finite number or a string")]

Condition = with_config(ConfigDict(extra="forbid", strict=True))(
    TypedDict(  # type: ignore[operator]
        "Condition",
        {"in": Rows[Scalar], "not_in": Rows[Scalar]}
        | dict.fromkeys(("gt", "gte", "lt", "lte"), Bound),
        total=False,
    )
)


def _check_conditions(where: dict[str, Any]) -> dict[str, Any]:
    for test in where.values():
        if test == {}:
            raise ValueError("a condition needs one of in, not_in, gt, gte, lt and lte")
        bounds = [test[name] for name in test if "in" not in name] if isinstance(test, dict) else []
        if len({isinstance(bound, str) for bound in bounds}) > 1:
            raise ValueError("the bounds on one attribute must be all numbers or all strings")
    return where


Where = Annotated[
    dict[str, Annotated[Scalar, CHOICE] | Annotated[Condition, CHOICE]],  # type: ignore[valid-type]
    AfterValidator(_check_conditions),
]


def one_of(schema: object, *fields: str) -> str:
    """The name of the only one among `fields` that is given."""
    given = [field for field in fields if getattr(schema, field) is not None]
    if len(given) != 1:
        *others, last = (f"`{field}`" for field in fields)
        raise InvalidError(f"give exactly one of {', '.join(others)} and {last}")
    return given[0]
