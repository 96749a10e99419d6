"""Hits as a reply gives them, with all of their attributes or with chosen ones."""

from collections.abc import Sequence
from typing import Any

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
    ids = snapshot.ids_at(rows)
    if with_attributes is False:
        return [{"id": item, measure: number} for item, number in zip(ids, measured, strict=False)]
    attributes: Sequence[Any]
    if with_attributes is True:
        attributes = snapshot.attributes_at(rows)
    else:
        texts = snapshot.attribute_texts(rows)
        attributes = [_chosen(orjson.loads(text), with_attributes) for text in texts]
    return [
        {"id": item, measure: number, "attributes": own}
        for item, number, own in zip(ids, measured, attributes, strict=False)
    ]


def _chosen(attributes: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    return {name: value for name in names for value in value_at(attributes, name)}
