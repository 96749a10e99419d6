"""Items' attributes, checked and held as one JSON text an item."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import orjson

from nearfar_server.catalog.collection.columns import Ragged
from nearfar_server.errors import InvalidError
from nearfar_server.settings import Settings

Attributes = Mapping[str, Any] | None

ENVELOPE = 2
"""A body's own object and its list of attributes count towards the nesting limit."""


def encode_attributes(rows: Sequence[Attributes] | None, count: int, limits: Settings) -> Ragged:
    """A row that is None is left blank, which in a write means that its item keeps what it has."""
    if rows is None:
        return Ragged.blank(count)
    return Ragged.of_texts(_encoded(rows, limits))


def _encoded(rows: Sequence[Attributes], limits: Settings) -> Iterator[bytes]:
    for row, attributes in enumerate(rows):
        try:
            yield b"" if attributes is None else encode(attributes, limits)
        except ValueError as error:
            raise InvalidError(f"attributes: row {row} {error}") from None


def encode(attributes: Mapping[str, Any], limits: Settings) -> bytes:
    """Raises a `ValueError` whose message has no subject; the caller names the item."""
    try:
        text = orjson.dumps(attributes)
    except orjson.JSONEncodeError as error:
        raise ValueError(f"cannot be stored: {error}") from None
    if len(text) > limits.max_attributes:
        raise ValueError(f"takes {len(text)} bytes; the limit is {limits.max_attributes:d}")
    # orjson writes NaN and infinity as null. Most rows need no walk to be sure of either rule.
    if b"null" in text or text.count(b"[") + text.count(b"{") > limits.max_nesting - ENVELOPE:
        _check(attributes, ENVELOPE, limits.max_nesting)
    return text


def _check(value: object, depth: int, deepest: int) -> None:
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError("holds a number that is not finite; send null in its place")
    if isinstance(value, dict | list):
        if depth == deepest:
            raise ValueError(f"is nested too deeply; the limit is {deepest} levels")
        for member in value.values() if isinstance(value, dict) else value:
            _check(member, depth + 1, deepest)
