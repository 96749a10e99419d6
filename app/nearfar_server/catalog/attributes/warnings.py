"""Warning of an attribute that no item has, with the closest name that one has."""

from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from itertools import islice
from typing import Any

import numpy as np
import orjson

from nearfar_engine.columns import HAS_KEY, Program
from nearfar_server.catalog.collection.parts import Snapshot
from nearfar_server.errors import quoted

_MOST_SUGGESTIONS, _MOST_KNOWN, _LONGEST_NAME = 10, 200, 100
"""Comparing names is slow, and items may have a great many, or very long ones."""
_MOST_REMEMBERED = 1000


def warnings_about(snapshot: Snapshot[Any], names: Iterable[str]) -> list[str]:
    """One for each name that no item has."""
    warnings: list[str] = []
    remembered = snapshot.attribute_warnings
    for name in dict.fromkeys(names):
        if name in remembered:
            warning = remembered[name]
        else:
            warning = _warning(snapshot, name, suggests=len(warnings) < _MOST_SUGGESTIONS)
            if len(remembered) < _MOST_REMEMBERED and len(name) <= _LONGEST_NAME:
                remembered[name] = warning
        if warning:
            warnings.append(warning)
    return warnings


def _warning(snapshot: Snapshot[Any], name: str, suggests: bool) -> str | None:
    if _is_held(snapshot, name):
        return None
    warning = f"no item has the attribute {quoted(name)}"
    known = set(islice(_some_names(snapshot), _MOST_KNOWN)) if suggests else set()
    short = [other for other in known if len(other) <= _LONGEST_NAME]
    for other in get_close_matches(name[:_LONGEST_NAME], short, n=3, cutoff=0):
        if _is_held(snapshot, other):
            return f"{warning}; the closest name is {quoted(other)}"
    return warning


def _is_held(snapshot: Snapshot[Any], name: str) -> bool:
    """Whether any item has the attribute, if only as null."""
    program = Program.of([HAS_KEY, 1], orjson.dumps([name]), 1)
    for part in snapshot.parts:
        part.attributes.select(program, mask := np.empty(len(part.columns), np.bool_))
        if (mask if part.alive is None else mask & part.alive).any():
            return True
    return False


def _some_names(snapshot: Snapshot[Any]) -> Iterator[str]:
    """Columns keep no names, so these come from a row that has each. That row may be dead."""
    seen = set[str]()
    for part in snapshot.parts:
        for layer, table in zip(part.attributes.layers, part.attributes.tables, strict=True):
            positions = table.example_positions()[:_MOST_KNOWN]
            for row in set((layer.texts.offsets.searchsorted(positions, "right") - 1).tolist()):
                for name in _names_in(orjson.loads(layer.texts[row])):
                    if name not in seen:
                        seen.add(name)
                        yield name


def _names_in(value: Any, prefix: str = "") -> Iterator[str]:
    for member in value if isinstance(value, list) else [value]:
        for key, inner in member.items() if isinstance(member, dict) else ():
            yield prefix + key
            yield from _names_in(inner, f"{prefix}{key}.")
