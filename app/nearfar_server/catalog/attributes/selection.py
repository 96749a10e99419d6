"""The rows that a request may use: those alive that pass `where`, `only` and `exclude`."""

from collections.abc import Sequence
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from nearfar_engine.arrays import Longs, Mask
from nearfar_engine.columns import Keys, select_all
from nearfar_engine.searching import NO_ROWS
from nearfar_server.catalog.attributes.conditions import Condition, Where, too_long
from nearfar_server.catalog.attributes.names import Use, as_field, check_uses
from nearfar_server.catalog.collection.ids import Id, keys_of
from nearfar_server.catalog.collection.parts import Snapshot
from nearfar_server.errors import InvalidError
from nearfar_server.memory import reserve
from nearfar_server.settings import Settings

IdList = Sequence[Id] | bytes
"""Ids, or their JSON list."""
_BYTES_PER_ID = 64
"""What an id takes while it is looked up."""


class Selection:
    """Making one checks the limits, and is quick. The work is in its methods."""

    def __init__(
        self,
        limits: Settings,
        where: Where | None = None,
        exclude: IdList | None = None,
        only: Sequence[IdList] = (),
        ids_below: int | None = None,
    ) -> None:
        """An item must be in each of the lists of `only`."""
        self.condition = Condition(where, limits) if where else None
        self._exclude, self._only, self._ids_below = exclude or None, only, ids_below
        check_length(exclude, "exclude", limits)
        for ids in only:
            check_length(ids, "only", limits)
        self.is_everything = not (where or exclude or only)
        self.values, self.passes = sum(map(most_ids_in, [exclude or (), *only])), len(only)
        """How many values it has to look up, and how often it may pass over all rows."""
        if self.condition:
            self.values += len(self.condition.operands)
            self.passes += self.condition.passes

    def listed(self, snapshot: Snapshot[Any]) -> Mask | None:
        """Flags the live rows that are in every list of `only`. None if there is no list."""
        if not self._only:
            return None
        rows = reduce(np.intersect1d, (rows_of(snapshot, ids) for ids in self._only))
        mask = np.zeros(snapshot.starts[-1], np.bool_)
        mask[rows[rows >= 0]] = True
        return mask

    def excluded(self, snapshot: Snapshot[Any]) -> Longs:
        """The sorted rows of `exclude`, with -1 for an id that is not held."""
        if not self._exclude:
            return NO_ROWS
        rows = rows_of(snapshot, self._exclude)
        rows.sort()
        return rows

    def masks(self, snapshot: Snapshot[Any]) -> Sequence[Mask | None]:
        """One for each part. None stands for all of its rows."""
        if self.is_everything:
            return [part.alive for part in snapshot.parts]
        mask = self.mask(snapshot)
        return [mask[start:end] for start, end in pairwise(snapshot.starts)]

    def mask(self, snapshot: Snapshot[Any]) -> Mask:
        """A flag for each row of the snapshot."""
        mask = np.ones(snapshot.starts[-1], np.bool_)
        program = self.condition and self.condition.program()
        for part, (start, end) in zip(snapshot.parts, pairwise(snapshot.starts), strict=True):
            if program:
                select_all(part.attributes.layered, program, mask[start:end])
            if part.alive is not None:
                mask[start:end] &= part.alive
        if (listed := self.listed(snapshot)) is not None:
            mask &= listed
        excluded = self.excluded(snapshot)
        mask[excluded[excluded >= 0]] = False
        return mask

    def rows(self, snapshot: Snapshot[Any]) -> Longs:
        return np.flatnonzero(self.mask(snapshot))

    def check(self, snapshot: Snapshot[Any], *other_uses: tuple[str, Use]) -> dict[str, list[str]]:
        """Refuse a request that does not suit these items. Returns the reply's warnings."""
        if self._ids_below is not None and not snapshot.has_only_ids_below(self._ids_below):
            raise InvalidError(
                "ids_below: a sparse matrix's column numbers cannot stand for ids here, since not "
                f"all ids are integers below {self._ids_below}, its number of columns. Give the "
                "ids themselves, or with `seen` give `item_ids`"
            )
        if not (self.condition or other_uses):
            return {}
        uses = (*self.condition.uses, *other_uses) if self.condition else other_uses
        return as_field(warnings.values()) if (warnings := check_uses(snapshot, uses)) else {}


def check_length(ids: IdList | None, field: str, limits: Settings) -> None:
    """A stored set has a limit of its own."""
    if isinstance(ids, list) and len(ids) > limits.max_list:
        raise too_long(ids, field, limits)


def most_ids_in(ids: IdList) -> int:
    """Their number, or for a JSON list an upper bound on it."""
    return ids.count(b",") + 1 if isinstance(ids, bytes) else len(ids)


def rows_of(snapshot: Snapshot[Any], ids: IdList) -> Longs:
    """The live row of each id, or -1."""
    reserve(_BYTES_PER_ID * most_ids_in(ids), "this list of ids")
    return snapshot.find(Keys.of_list(ids) if isinstance(ids, bytes) else keys_of(ids))
