"""The options that choose items: `where`, `exclude` and `only`."""

import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from nearfar._columns import id_of, ids_of, listed, refuse_weights, width_of_sparse
from nearfar._encoding import Ids, check_finite, given
from nearfar._errors import UnknownAttributeWarning

Where = Mapping[str, Any]
StoredSet = Mapping[str, Any]
"""`{"sets": NAME, "id": ID}`: the tokens of that set, such as a user's history."""


class Selection(TypedDict, total=False):
    where: Where | None
    """Only items whose attributes meet these conditions are searched."""
    exclude: Ids | StoredSet | None
    """Ids to leave out, in any form that `ids` takes. `{"sets": NAME, "id": ID}` stands for the
    tokens of that stored set, such as a user's history. Unknown ids are ignored."""
    only: Ids | StoredSet | None
    """Search only among these ids, which are given as for `exclude`."""


def request_fields(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that are given, as the API takes them."""
    fields = given(**options)
    check_finite(fields, "")
    for name in fields.keys() & {"exclude", "only"}:
        limit_ids(fields, fields[name])
        fields[name] = ids_or_set(fields[name], name)
    if not isinstance(fields.get("with_attributes", True), bool | str | np.bool_):
        fields["with_attributes"] = listed(fields["with_attributes"], "with_attributes")
    return fields


def limit_ids(fields: dict[str, Any], ids: Any) -> None:
    """For a sparse matrix, have the server check that its column numbers can stand for ids."""
    if (width := width_of_sparse(ids)) is not None:
        fields["ids_below"] = min(width, fields.get("ids_below", width))


def ids_or_set(ids: Any, name: str) -> Any:
    refuse_weights(ids, name)
    is_stored_set = isinstance(ids, Mapping) and "id" in ids
    return {**ids, "id": id_of(ids["id"])} if is_stored_set else ids_of(ids, name)


def raise_warnings(reply: Any) -> None:
    """Each of a reply's `warnings`, as coming from the line that called the SDK."""
    for text in reply.get("warnings", ()) if isinstance(reply, dict) else ():
        frame, level = sys._getframe(), 1
        while frame.f_back and Path(frame.f_code.co_filename).parent == Path(__file__).parent:
            frame, level = frame.f_back, level + 1
        warnings.warn(text, UnknownAttributeWarning, stacklevel=level)
