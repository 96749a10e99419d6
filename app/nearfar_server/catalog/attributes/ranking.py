"""Attributes as a recommendation uses them: as boosts, and as the groups that caps count."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import orjson

from nearfar_engine.arrays import Doubles, Mask
from nearfar_engine.columns import ANY_OF, Program, Scalars
from nearfar_server.catalog.collection.parts import Snapshot

Group = tuple[bool, str | float]
"""Whether a value is a bool, and the value. The flag keeps `true` and 1 apart."""


def boosts_of(snapshot: Snapshot[Any], weights: Mapping[str, float]) -> Doubles:
    """Each row's Σ weight · value."""
    names = Scalars.of(orjson.dumps(list(weights)), len(weights))
    factors, sums = np.array(list(weights.values()), np.float64), np.empty(snapshot.starts[-1])
    for part, (start, end) in zip(snapshot.parts, pairwise(snapshot.starts), strict=True):
        part.attributes.weighted_sums(names, factors, sums[start:end])
    return sums


class AttributeGroups:
    """A row is in a group for each of its strings, numbers and bools under one name."""

    def __init__(self, snapshot: Snapshot[Any], name: str) -> None:
        self._snapshot, self._name = snapshot, name

    def __len__(self) -> int:
        return self._snapshot.starts[-1]

    def of_row(self, row: int) -> set[Group]:
        attributes = orjson.loads(self._snapshot.attribute_texts([row])[0])
        values = _values_at(attributes, self._name)
        return {(isinstance(v, bool), v) for v in values if isinstance(v, str | int | float)}

    def rows_in(self, groups: Sequence[Group]) -> Mask:
        snapshot, operands = self._snapshot, [self._name, *(value for _, value in groups)]
        program = Program.of([ANY_OF, len(operands)], orjson.dumps(operands), len(operands))
        mask = np.empty(len(self), np.bool_)
        for part, (start, end) in zip(snapshot.parts, pairwise(snapshot.starts), strict=True):
            part.attributes.select(program, mask[start:end])
        return mask


def _values_at(attributes: dict[str, Any], name: str) -> Iterator[Any]:
    """Every value that a name leads to, with a list's members in its place.

    These must be the values of the engine's column, since `rows_in` reads that.
    """
    if name in attributes:
        yield from _members(attributes[name])
    for key in attributes if "." in name else ():
        if name.startswith(f"{key}."):
            for inner in _members(attributes[key]):
                if isinstance(inner, dict):
                    yield from _values_at(inner, name[len(key) + 1 :])


def _members(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
