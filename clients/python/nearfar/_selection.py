"""The options that choose items: `where`, `exclude` and `only`."""

import sys
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from nearfar._columns import id_of, ids_of, listed, refuse_weights, width_of_sparse
from nearfar._encoding import Id, Ids, check_finite, given
from nearfar._errors import UnknownAttributeWarning
from nearfar._events import duration_of

Where = Mapping[str, Any]
StoredSet = Mapping[str, Any]
"""`{"sets": NAME, "id": ID}`: the tokens of that set, such as a user's history."""
IdsAndSets = Ids | StoredSet | Iterable[Id | StoredSet]


class Selection(TypedDict, total=False):
    where: Where | None
    """Only items whose attributes meet these conditions are searched."""
    exclude: IdsAndSets | None
    """Ids to leave out, in any form that `ids` takes. `{"sets": NAME, "id": ID}` stands for the
    tokens of that stored set, such as a user's history, and with `"last": N` for its newest ones. A
    list may mix ids and stored sets. Unknown ids are ignored."""
    only: IdsAndSets | None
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
    if isinstance(ids, Mapping) and "id" in ids:
        return stored_set(ids, name)
    members: list[Any] = ids_of(ids, name)
    if not any(issubclass(kind, Mapping) for kind in set(map(type, members))):
        return members
    return [stored_set(one, name) if isinstance(one, Mapping) else one for one in members]


def stored_set(reference: Mapping[str, Any], name: str) -> dict[str, Any]:
    check_finite(reference.get("weight"), f"{name}.weight")
    fields = {key: duration_of(one) for key, one in reference.items()}
    return fields | ({"id": id_of(fields["id"], f"{name}.id")} if "id" in fields else {})


def raise_warnings(reply: Any) -> None:
    """Each of a reply's `warnings`, as coming from the line that called the SDK."""
    for text in reply.get("warnings", ()) if isinstance(reply, dict) else ():
        frame, level = sys._getframe(), 1
        while frame.f_back and Path(frame.f_code.co_filename).parent == Path(__file__).parent:
            frame, level = frame.f_back, level + 1
        warnings.warn(text, UnknownAttributeWarning, stacklevel=level)
