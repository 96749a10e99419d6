"""Caps on how many hits may share a group, such as a brand."""

from collections.abc import Collection, Hashable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from nearfar_engine.arrays import Array, Mask
from nearfar_engine.errors import InvalidInputError


class Groups(Protocol):
    """A row may be in any number of groups. A search asks only about the few rows that it meets."""

    def __len__(self) -> int:
        """The number of rows."""

    def of_row(self, row: int) -> Collection[Hashable]:
        """Its distinct groups."""

    def rows_in(self, groups: Sequence[Any]) -> Mask:
        """For each row, whether it is in one of these."""


class Cap(NamedTuple):
    """At most `most` hits are in any one of the groups."""

    groups: Groups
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
        return cls(_Labels(array[:, None] if array.ndim == 1 else array), most)


class _Labels:
    def __init__(self, labels: Array) -> None:
        self._labels = labels

    def __len__(self) -> int:
        return len(self._labels)

    def of_row(self, row: int) -> set[int]:
        return {label for label in self._labels[row].tolist() if label >= 0}

    def rows_in(self, groups: Sequence[int]) -> Mask:
        return np.asarray(np.isin(self._labels, groups).any(axis=1))


class CapCounts:
    """How many of the hits so far are in each group."""

    def __init__(self, caps: Sequence[Cap]) -> None:
        self._caps, self._counts = caps, dict[tuple[int, Hashable], int]()

    def add_if_room(self, row: int) -> bool:
        """Count a row as a hit, unless one of its groups is full."""
        counts, own = self._counts, []
        for number, (groups, most) in enumerate(self._caps):
            for group in groups.of_row(row):
                if counts.get((number, group)) == most:
                    return False
                own.append((number, group))
        for key in own:
            counts[key] = counts.get(key, 0) + 1
        return True

    def without_full_groups(self, allowed: Mask | None) -> Mask | None:
        """With this mask a search skips a dominant group, and need not go through its rows."""
        for number, (groups, most) in enumerate(self._caps):
            counts = self._counts.items()
            if full := [group for (cap, group), count in counts if (cap, count) == (number, most)]:
                has_room = ~groups.rows_in(full)
                allowed = has_room if allowed is None else allowed & has_room
        return allowed
