"""Attributes as a recommendation uses them: as boosts, and as the groups that caps count."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import orjson

from nearfar_engine.arrays import Doubles, Mask
from nearfar_engine.columns import Scalars, groups_of_row, path_of
from nearfar_server.catalog.collection.parts import Snapshot


def boosts_of(snapshot: Snapshot[Any], weights: Mapping[str, float]) -> Doubles:
    """Each row's Σ weight · value."""
    names = Scalars.of(orjson.dumps(list(weights)), len(weights))
    factors, sums = np.array(list(weights.values()), np.float64), np.empty(snapshot.starts[-1])
    for part, (start, end) in zip(snapshot.parts, pairwise(snapshot.starts), strict=True):
        part.attributes.weighted_sums(names, factors, sums[start:end])
    return sums


class AttributeGroups:
    """The groups of equal values that each row has under one name."""

    def __init__(self, snapshot: Snapshot[Any], name: str) -> None:
        self._snapshot, self._path = snapshot, path_of(orjson.dumps(name))

    def __len__(self) -> int:
        return self._snapshot.starts[-1]

    def of_row(self, row: int) -> set[int]:
        starts = self._snapshot.starts
        number = bisect_right(starts, row) - 1
        table, own_row = self._snapshot.parts[number].attributes.place_of(row - starts[number])
        return set(groups_of_row(table, self._path, own_row))

    def rows_in(self, groups: Sequence[int]) -> Mask:
        snapshot, wanted, mask = self._snapshot, np.array(groups), np.empty(len(self), np.bool_)
        for part, (start, end) in zip(snapshot.parts, pairwise(snapshot.starts), strict=True):
            part.attributes.select_groups(self._path, wanted, mask[start:end])
        return mask
