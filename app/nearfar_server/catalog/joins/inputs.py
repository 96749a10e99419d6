"""The items that a join is given: those of a snapshot that meet a side's condition."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from nearfar_engine import Join, Joined, Sets, Task, join_sets, join_vectors
from nearfar_engine.arrays import Mask
from nearfar_engine.searching import SegmentView, with_masks
from nearfar_server.catalog.attributes.conditions import Where
from nearfar_server.catalog.attributes.selection import Selection
from nearfar_server.catalog.collection.base import Collection
from nearfar_server.catalog.collection.columns import Columns, Ragged, gather
from nearfar_server.catalog.collection.parts import Snapshot
from nearfar_server.catalog.resources.index import Index


class Side(NamedTuple):
    collection: Collection[Any, Any]
    snapshot: Snapshot[Any]
    mask: Mask
    """For each row of the snapshot, whether it takes part."""
    warnings: list[str]

    @classmethod
    def of(
        cls, collection: Collection[Any, Any], snapshot: Snapshot[Any], where: Where | None
    ) -> "Side":
        selection = Selection(collection.context.settings, where)
        warnings = selection.check(snapshot).get("warnings", [])
        return cls(collection, snapshot, selection.mask(snapshot), warnings)

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.mask))


class JoinInput(NamedTuple):
    left: Side
    right: Side
    is_self: bool

    def check_size(self, join: Join) -> None:
        on_both = np.count_nonzero(self.left.mask & self.right.mask) if self.is_self else 0
        join.check_size(self.left.size, self.right.size, int(on_both))

    def run(self, join: Join, task: Task) -> tuple[Joined, list[Ragged]]:
        """Also gives the ids of the rows of each input: one in a self-join, and else two."""
        left, right, is_self = self
        sides = [left._replace(mask=left.mask | right.mask)] if is_self else [left, right]
        of_vectors, flags = isinstance(left.collection, Index), {}
        if of_vectors and (join.metric or join.measure) == "cosine":
            sides = list(map(_without_zero_vectors, sides))
        if is_self:
            taken = sides[0].mask
            flags = {"left_allowed": left.mask[taken], "right_allowed": right.mask[taken]}

        held = sum(int(side.snapshot.sizes(np.flatnonzero(side.mask)).sum()) for side in sides)
        task.reserve(held, "the items of this join", "join fewer items")
        columns = [_columns_of(side) for side in sides]
        if of_vectors:
            first, *second = (one.arrays["vectors"] for one in columns)
            others, stored = None if is_self else second[0], _searchable(sides[-1], join)
            joined = join_vectors(first, others, join, task, stored=stored, **flags)
        else:
            sets = [
                Sets(one.ragged["tokens"].values, one.ragged["tokens"].offsets) for one in columns
            ]
            joined = join_sets(sets[0], None if is_self else sets[1], join, task, **flags)
        return joined, [one.ragged["ids"] for one in columns]


def _searchable(side: Side, join: Join) -> list[SegmentView]:
    """An index' segments, if they have the join's method for the join's metric."""
    config, snapshot = side.collection.config, side.snapshot
    is_built = join.method in config.named_methods and config.metric == (join.metric or "cosine")
    if not (is_built and snapshot.parts):
        return []
    masks = [side.mask[start:end] for start, end in pairwise(snapshot.starts)]
    return with_masks([body.segment for body in snapshot.bodies], masks)


def _without_zero_vectors(side: Side) -> Side:
    """They have no cosine, and so are similar to nothing."""
    flags = [part.columns.arrays["vectors"].any(axis=1) for part in side.snapshot.parts]
    return side._replace(mask=side.mask & np.concatenate([np.zeros(0, np.bool_), *flags]))


def _columns_of(side: Side) -> Columns:
    collection, snapshot, mask, _ = side
    name = "vectors" if isinstance(collection, Index) else "tokens"
    runs = [
        (part.columns.only("ids", name), mask[start:end])
        for part, (start, end) in zip(snapshot.parts, pairwise(snapshot.starts), strict=True)
    ]
    if len(runs) == 1 and mask.all():
        return runs[0][0]
    if runs:
        return gather(runs)
    nothing = Ragged.of_texts([])
    if isinstance(collection, Index):
        return Columns.of({"ids": nothing, name: np.zeros((0, collection.dim), np.float32)})
    return Columns.of({"ids": nothing, name: nothing})
