"""Hits as a reply gives them, with all of their attributes or with chosen ones."""

from collections.abc import Sequence
from typing import Any, Literal

import orjson

from nearfar_server.cancellation import check_cancelled
from nearfar_server.catalog.attributes.paths import value_at
from nearfar_server.catalog.collection.parts import Snapshot, attributes_of
from nearfar_server.memory import reserve

WithAttributes = bool | Sequence[str]

_BYTES_PER_HIT = 640
"""Its Python objects and its JSON, apart from the texts of its id and its attributes."""


def ids_of_hits(snapshot: Snapshot[Any], rows: Sequence[int]) -> list[orjson.Fragment]:
    """This also reserves the memory for the hits that the caller makes of them."""
    reserve(_BYTES_PER_HIT * len(rows), "the reply")
    return snapshot.ids_at(rows)


def hits_of(
    snapshot: Snapshot[Any],
    rows: Sequence[int],
    measure: str,
    measured: Sequence[float],
    with_attributes: WithAttributes,
) -> list[dict[str, Any]]:
    """`measure` names the field for the numbers `measured`."""
    pairs = zip(ids_of_hits(snapshot, rows), measured, strict=True)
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
    if names is True:
        texts = snapshot.attributes_at(rows)
    else:
        texts = [_chosen(text, names) for text in snapshot.texts_at(rows, attributes_of)]
    for hit, text in zip(hits, texts, strict=True):
        hit["attributes"] = text


def _chosen(text: memoryview, names: Sequence[str]) -> orjson.Fragment:
    check_cancelled()
    attributes = orjson.loads(text or b"{}")
    chosen = orjson.dumps({name: value for name in names for value in value_at(attributes, name)})
    reserve(2 * len(chosen), "the reply")
    return orjson.Fragment(bytes(memoryview(chosen)))  # orjson's own take at least 4 KB.
