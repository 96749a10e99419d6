"""The rows that a request may use: those alive that pass `where`, `only` and `exclude`."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from nearfar_engine.arrays import Longs, Mask
from nearfar_engine.columns import Keys
from nearfar_server.catalog.attributes.conditions import Condition, Where, too_long
from nearfar_server.catalog.attributes.names import Use, as_field, check_uses
from nearfar_server.catalog.collection.ids import Id, keys_of
from nearfar_server.catalog.collection.parts import Snapshot
from nearfar_server.errors import InvalidError
from nearfar_server.settings import Settings

IdList = Sequence[Id] | bytes
"""Ids, or their JSON list."""

_COST_OF_A_VALUE, _COST_OF_A_PROBE = 3000.0, 500.0
"""Reading an id or a value, and looking for it in one part, in the bytes that could be read
meanwhile."""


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
        self.may_leave_few = bool(where or only)

    def cost(self, snapshot: Snapshot[Any]) -> float:
        """About how many bytes `masks` reads."""
        if self.is_everything:
            return 0.0
        values, passes = len(self._exclude or ()) + sum(map(len, self._only)), 1
        if self.condition:
            values += len(self.condition.operands)
            passes += 2 * self.condition.passes
        each = _COST_OF_A_VALUE + len(snapshot.parts) * _COST_OF_A_PROBE
        return values * each + passes * snapshot.starts[-1]

    def masks(self, snapshot: Snapshot[Any]) -> Sequence[Mask | None]:
        """One for each part. None stands for all of its rows."""
        if self.is_everything:
            return [part.alive for part in snapshot.parts]
        return self._flags(snapshot)[1]

    def mask(self, snapshot: Snapshot[Any]) -> Mask:
        """A flag for each row of the snapshot."""
        return self._flags(snapshot)[0][:-1]

    def _flags(self, snapshot: Snapshot[Any]) -> tuple[Mask, list[Mask]]:
        """The flags of all rows, and for each part a view of its own."""
        # An id that is not held has the row -1, so the mask has a spare flag at its end.
        mask = np.empty(snapshot.starts[-1] + 1, np.bool_)
        masks = [mask[start:end] for start, end in pairwise(snapshot.starts)]
        program = self.condition and self.condition.program()
        for part, own in zip(snapshot.parts, masks, strict=True):
            if program:
                part.attributes.select(program, own)
            else:
                own.fill(True)
            if part.alive is not None:
                own &= part.alive
        if self._exclude:
            mask[rows_of(snapshot, self._exclude)] = False
        for ids in self._only:
            passed = mask[rows := rows_of(snapshot, ids)]
            mask.fill(False)
            mask[rows] = passed
        return mask, masks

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
    return snapshot.find(Keys.of_list(ids) if isinstance(ids, bytes) else keys_of(ids))
