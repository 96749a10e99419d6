"""Errors as `application/problem+json`, and pydantic's findings in plain words."""

from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from itertools import groupby, islice
from typing import Any, get_args

from pydantic import BaseModel, Field, Tag, ValidationError
from pydantic_core import ErrorDetails

from nearfar_server.api.replies import Json
from nearfar_server.errors import (
    InvalidError,
    ProblemError,
    UnreadableError,
    quoted_name,
)

MEDIA_TYPE = "application/problem+json"
CHOICE = Tag("|")
"""Marks a member of a union, whose name then stays out of the place that an error gives."""

SHORTCUT = Tag("|shortcut")
"""Marks a member of a union that is only a quicker way to accept what a later one accepts."""

OTHER_CHOICE = Tag("|other")
"""Like `CHOICE`, for the second member of a union that has a discriminator."""

_MOST_FIELDS = 3
_MOST_FINDINGS = 20_000
"""More would take much memory to look through."""
_LISTS_OF_OBJECTS = ("$and", "$or", "queries", "like", "unlike")
"""A position in one of these is part of an error's path, as in `queries[3].k`."""


class Problem(BaseModel):
    """An error, in the form `application/problem+json`."""

    status: int = Field(description="The HTTP status code.")
    code: str = Field(
        description="A stable name for the kind of error, on which programs can rely.",
        examples=["invalid"],
    )
    title: str = Field(description="A short summary of that kind of error.")
    detail: str = Field(
        description="What went wrong and, where possible, how to fix it. The wording may change. "
        "Rows are counted from 0.",
        examples=["vectors: row 17: expected 64 values, got 63"],
    )
    may_fit_in_parts: bool = Field(
        False,
        description="Present with `out_of_memory` if the request was too large to work on at once, "
        "so that smaller ones may succeed.",
    )


PROBLEMS: dict[int | str, dict[str, Any]] = {
    "default": {
        "description": "The request failed, and changed nothing.",
        "content": {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}},
    }
}


def reply_to(problem: ProblemError, headers: dict[str, str] | None = None) -> Json:
    if problem.status in (429, 503):
        headers = {"Retry-After": "1"}
    elif problem.status == 401:
        headers = {"WWW-Authenticate": "Bearer"}
    return Json(problem.document(), problem.status, headers, MEDIA_TYPE)


def explain(error: ValidationError, schema: Any) -> ProblemError:
    if (count := error.error_count()) > _MOST_FINDINGS:
        return InvalidError(f"body: {count:,} values are not valid; send a few to learn why")
    return explain_findings(error.errors(include_url=False, include_input=False), schema)


def explain_findings(findings: list[ErrorDetails], schema: Any) -> ProblemError:
    if findings[0]["type"] == "json_invalid":
        return UnreadableError(f"the body is not JSON: {findings[0]['ctx']['error']}")
    findings = [finding for finding in findings if SHORTCUT.tag not in finding["loc"]]
    by_field = islice(groupby(findings, lambda finding: finding["loc"][:1]), _MOST_FIELDS)
    return InvalidError("; ".join(_explain_field(list(group), schema) for _, group in by_field))


def _explain_field(findings: list[ErrorDetails], schema: Any) -> str:
    """Of a union's members, the one that got furthest into the value is the one that was meant."""
    path = max(map(path_of, findings), key=len)
    reasons = dict.fromkeys(_reason(one, schema) for one in findings if path_of(one) == path)
    steps, numbers = list[str](), []
    for step in path:
        if isinstance(step, str):
            steps.append(quoted_name(step))
        elif steps and steps[-1] in _LISTS_OF_OBJECTS:
            steps[-1] += f"[{step}]"
        else:
            numbers.append(step)
    position = ", ".join(f"{a} {n}" for a, n in zip(("row", "column"), numbers, strict=False))
    reason = " or ".join(reasons).replace(" or expected", " or")
    return ": ".join(filter(None, [".".join(steps) or "body", position, reason]))


def path_of(finding: ErrorDetails) -> tuple[int | str, ...]:
    return tuple(step for step in finding["loc"] if step not in (CHOICE.tag, OTHER_CHOICE.tag))


def _reason(finding: ErrorDetails, schema: Any) -> str:
    is_in_where = "where" in finding["loc"][:-1]
    match finding["type"]:
        case "extra_forbidden" if is_in_where:
            return (
                "there is no such test; the valid ones are in, not_in, all, exists, gt, gte, lt "
                "and lte. Write a nested attribute with a dot, as in `shop.city`"
            )
        case "dict_type" if is_in_where and finding["loc"][-1] == CHOICE.tag:
            return 'expected tests such as {"in": […]}'
        case "missing" | "missing_argument":
            return "this field is required"
        case "extra_forbidden" | "unexpected_keyword_argument":
            return f"there is no such field; {_valid_fields(schema, path_of(finding)[:-1])}"
        case "value_error":
            return str(finding["ctx"]["error"])
    return finding["msg"].replace("Input should be", "expected")


def _valid_fields(schema: Any, path: tuple[int | str, ...]) -> str:
    """Names the fields of the object at `path`, if at most two kinds of object can be there."""
    objects = list(_objects_in(schema))
    for step in path:
        if isinstance(step, str):
            objects = [inner for outer in objects for inner in _objects_in(outer.get(step))]
    kinds = list(dict.fromkeys(", ".join(sorted(names)) for names in objects))
    if not 1 <= len(kinds) <= 2:
        return "/docs lists the valid ones"
    if not objects[0]:
        return "this route takes no query parameters"
    return f"the valid ones are {', or else '.join(kinds)}"


def _objects_in(annotation: Any) -> Iterator[dict[str, Any]]:
    """For each model or dataclass in a type, the types of its fields by name."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield {name: field.annotation for name, field in annotation.model_fields.items()}
    elif isinstance(annotation, type) and is_dataclass(annotation):
        yield {field.name: field.type for field in fields(annotation)}
    else:
        for argument in get_args(annotation):
            yield from _objects_in(argument)
