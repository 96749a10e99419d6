"""Caps on how many hits may share a group, such as a brand."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nearfar_engine.arrays import Array, Longs
from nearfar_engine.columns.groups import groups_of_rows
from nearfar_engine.columns.program import EVERYTHING
from nearfar_engine.errors import InvalidInputError
from nearfar_engine.sources.scope import Scope


class LabelGroups(NamedTuple):
    labels: Array
    """[row, label]. A negative one is no group."""

    def of_rows(self, _scope: Scope, rows: Longs) -> list[list[int]]:
        """Pairs of a position in `rows` and a group of that row."""
        found = enumerate(self.labels[rows].tolist())
        return [[at, label] for at, labels in found for label in labels if label >= 0]

    def left_out(self, scope: Scope, groups: list[int]) -> Scope:
        """The scope without the rows in these groups."""
        is_kept, views = ~np.asarray(np.isin(self.labels, groups).any(axis=1)), []
        for view in scope.views:
            own = is_kept[view.offset :][: len(view.segment)]
            views.append(view._replace(allowed=own if view.allowed is None else own & view.allowed))
        return scope._replace(views=views)


class ColumnGroups(NamedTuple):
    """The equal values in a column of the scope's attributes."""

    path: int

    def of_rows(self, scope: Scope, rows: Longs) -> list[list[int]]:
        pairs = []
        for view in scope.views:
            if view.attributes:
                pairs += groups_of_rows(view.attributes, self.path, rows - view.offset)
        return pairs

    def left_out(self, scope: Scope, groups: list[int]) -> Scope:
        condition = (scope.condition or EVERYTHING).without_groups(self.path, groups)
        return scope._replace(condition=condition)


class Cap(NamedTuple):
    """At most `most` hits are in any one of the groups. A row may be in any number of them."""

    groups: LabelGroups | ColumnGroups
    most: int

    @classmethod
    def of(cls, labels: ArrayLike, most: int) -> "Cap":
        """From an integer for each row, or several as a matrix. A negative one is no group."""
        try:
            array = np.asarray(labels)
        except ValueError:
            raise InvalidInputError(
                "labels: expected rows of one length; pad them with -1"
            ) from None
        if array.dtype.kind not in "iu" or array.ndim not in (1, 2):
            raise InvalidInputError("labels: expected an integer, or a row of them, for each row")
        return cls(LabelGroups(array[:, None] if array.ndim == 1 else array), most)


Memberships = set[tuple[int, int]]
"""A row's groups, each with the number of its cap."""


class CapCounts:
    """How many of the hits so far are in each group."""

    def __init__(self, caps: Sequence[Cap]) -> None:
        self._caps = caps
        self._counts: dict[tuple[int, int], int] = {}
        self._full: Memberships = set()

    def memberships(self, scope: Scope, rows: Longs) -> list[Memberships]:
        found: list[Memberships] = [set() for _ in range(len(rows))]
        for number, (groups, _) in enumerate(self._caps):
            for at, group in groups.of_rows(scope, rows):
                found[at].add((number, group))
        return found

    def add_if_room(self, memberships: Memberships) -> bool:
        """Count a row as a hit, unless one of its groups is full."""
        if not self._full.isdisjoint(memberships):
            return False
        for key in memberships:
            self._counts[key] = self._counts.get(key, 0) + 1
            if self._counts[key] == self._caps[key[0]].most:
                self._full.add(key)
        return True

    def without_full_groups(self, scope: Scope) -> Scope:
        """In this scope a search skips a dominant group, and need not go through its rows."""
        for number, (groups, _) in enumerate(self._caps):
            if full := [group for cap, group in self._full if cap == number]:
                scope = groups.left_out(scope, full)
        return scope
