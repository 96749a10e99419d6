"""Checking the attributes that a request names against those that the items have.

A name that no item has gets a warning, with the closest name that one has. A test or a boost that
suits none of an attribute's values is refused.
"""

from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import orjson

from nearfar_engine.columns import (
    BOOLEAN,
    EMPTY_LIST,
    INSTANT,
    LIST,
    NULL,
    NUMBER,
    OBJECT,
    OF_KINDS,
    ONE_OF_KINDS,
    TEXTS,
    Program,
    kind_of,
    kind_set,
    select_all,
)
from nearfar_server.cancellation import check_cancelled
from nearfar_server.catalog.attributes.paths import names_in, value_at
from nearfar_server.catalog.collection.parts import Snapshot, attributes_of
from nearfar_server.errors import InvalidError, quoted

_MOST_SUGGESTIONS, _MOST_KNOWN, _LONGEST_NAME = 10, 200, 100
"""Comparing names is slow, and items may have a great many, or very long ones."""
_MOST_REMEMBERED = 1000
_TYPE_NAMES = {bool: "booleans", int: "numbers", float: "numbers", str: "text", dict: "objects"}


class Use(NamedTuple):
    """What a request does with an attribute."""

    kinds: int
    """The `kind_set` of the values that it can work with."""
    complaint: str = ""
    """For an attribute that has only other kinds. It is formatted with the name and the type."""
    test: int = OF_KINDS


EXISTING = TEXTS | kind_set(BOOLEAN, NUMBER, LIST, OBJECT)
ANY_USE = Use(EXISTING | kind_set(EMPTY_LIST, NULL))
BOOST = Use(
    kind_set(BOOLEAN, NUMBER),
    "boost: the attribute {} holds {}, and a boost needs one number or boolean for an item",
    ONE_OF_KINDS,
)


def check_uses(snapshot: Snapshot[Any], uses: Iterable[tuple[str, Use]]) -> dict[str, str]:
    """Returns a warning for each name that no item has."""
    warnings: dict[str, str] = {}
    remembered = snapshot.attribute_warnings
    for key in uses:
        name, use = key
        if (warning := remembered.get(key)) is None:
            check_cancelled()
            warning = _check(snapshot, name, use, suggests=len(warnings) < _MOST_SUGGESTIONS)
            if len(remembered) < _MOST_REMEMBERED and len(name) <= _LONGEST_NAME:
                remembered[key] = warning
        if warning:
            warnings[name] = warning
    return warnings


def as_field(warnings: Iterable[str]) -> dict[str, list[str]]:
    """What a reply gains."""
    return {"warnings": distinct} if (distinct := list(dict.fromkeys(warnings))) else {}


def _check(snapshot: Snapshot[Any], name: str, use: Use, suggests: bool) -> str:
    if _first_row(snapshot, name, use) is not None:
        return ""
    if (row := _first_row(snapshot, name, Use(EXISTING))) is not None:
        example = value_at(orjson.loads(snapshot.texts_at([row], attributes_of)[0]), name)[0]
        raise InvalidError(use.complaint.format(quoted(name), _type_of(example)))
    if _first_row(snapshot, name, ANY_USE) is not None:
        return ""
    warning = f"no item has the attribute {quoted(name)}"
    known = set(islice(some_names(snapshot), _MOST_KNOWN)) if suggests else set()
    short = [other for other in known if len(other) <= _LONGEST_NAME]
    for other in get_close_matches(name[:_LONGEST_NAME], short, n=3, cutoff=0):
        if _first_row(snapshot, other, ANY_USE) is not None:
            return f"{warning}; the closest name is {quoted(other)}"
    return warning


def _first_row(snapshot: Snapshot[Any], name: str, use: Use) -> int | None:
    """Of the live rows that have a value for this use."""
    program = Program.of([use.test, 2], orjson.dumps([name, use.kinds]), 2)
    for start, part in zip(snapshot.starts, snapshot.parts, strict=False):
        select_all(part.attributes.layered, program, mask := np.empty(len(part.columns), np.bool_))
        if (mask := mask if part.alive is None else mask & part.alive).any():
            return start + int(mask.argmax())
    return None


def _type_of(value: Any) -> str:
    if isinstance(value, list):
        return f"lists of {_type_of(value[0])}" if value else "lists"
    if isinstance(value, str) and kind_of(orjson.dumps(value)) == INSTANT:
        return "dates as text"
    return _TYPE_NAMES.get(type(value), "nulls")


def some_names(snapshot: Snapshot[Any]) -> Iterator[str]:
    """Columns keep no names, so these come from a row that has each. That row may be dead."""
    seen = set[str]()
    for part in snapshot.parts:
        for layer, table in zip(part.attributes.layers, part.attributes.tables, strict=True):
            positions = table.example_positions()[:_MOST_KNOWN]
            for row in set((layer.texts.offsets.searchsorted(positions, "right") - 1).tolist()):
                for name in names_in(orjson.loads(layer.texts[row])):
                    if name not in seen:
                        seen.add(name)
                        yield name
