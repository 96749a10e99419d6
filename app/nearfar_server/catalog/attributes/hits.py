"""Hits as a reply gives them, with all of their attributes or with chosen ones."""

from collections.abc import Sequence
from typing import Any

import orjson

from nearfar_server.catalog.collection.parts import Snapshot, attribute_reader

WithAttributes = bool | Sequence[str]


def hits_of(
    snapshot: Snapshot[Any],
    rows: Sequence[int],
    measure: str,
    measured: Sequence[float],
    with_attributes: WithAttributes,
) -> list[dict[str, Any]]:
    """`measure` names the field for the numbers `measured`, of which there may be spare ones."""
    pairs = zip(snapshot.ids_at(rows), measured, strict=False)
    hits: list[dict[str, Any]] = [{"id": item, measure: number} for item, number in pairs]
    if with_attributes is not False:
        for hit, text in zip(hits, snapshot.texts_at(rows, attribute_reader), strict=True):
            hit["attributes"] = (
                orjson.Fragment(text or b"{}")
                if with_attributes is True
                else _chosen(orjson.loads(text or b"{}"), with_attributes)
            )
    return hits


def _chosen(attributes: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    chosen = {}
    for name in names:
        if name in attributes:
            chosen[name] = attributes[name]
        elif "." in name and (found := _nested(attributes, name)):
            chosen[name] = found[0]
    return chosen


def _nested(attributes: dict[str, Any], name: str) -> list[Any]:
    """The value with a dotted name, in a list that is empty if there is none.

    Where the path leads through a list of objects, the value is the list of their values.
    """
    if name in attributes:
        return [attributes[name]]
    for key, inner in attributes.items():
        if name.startswith(f"{key}."):
            members = inner if isinstance(inner, list) else [inner]
            objects = (member for member in members if isinstance(member, dict))
            if found := [v for one in objects for v in _nested(one, name[len(key) + 1 :])]:
                return [found] if isinstance(inner, list) else found
    return []
