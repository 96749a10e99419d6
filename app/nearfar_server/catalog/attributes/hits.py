"""Hits as a reply gives them, with all of their attributes or with chosen ones."""

from collections.abc import Sequence
from typing import Any, Literal

import orjson

from nearfar_server.catalog.attributes.paths import value_at
from nearfar_server.catalog.collection.parts import Snapshot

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
    hits = [{"id": item, measure: number} for item, number in pairs]
    if with_attributes is not False:
        add_attributes(hits, snapshot, rows, with_attributes)
    return hits


def add_attributes(
    hits: list[dict[str, Any]],
    snapshot: Snapshot[Any],
    rows: Sequence[int],
    names: Literal[True] | Sequence[str],
) -> None:
    for hit, text in zip(hits, snapshot.attribute_texts(rows), strict=True):
        hit["attributes"] = (
            orjson.Fragment(text) if names is True else _chosen(orjson.loads(text), names)
        )


def _chosen(attributes: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    return {name: value for name in names for value in value_at(attributes, name)}
