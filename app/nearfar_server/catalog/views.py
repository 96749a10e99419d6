"""One request's view of a collection: its rows at one moment, and the limits on a reply."""

from collections.abc import Sequence
from typing import Any

from nearfar_engine.arrays import Longs
from nearfar_server.catalog.collection.base import Collection
from nearfar_server.catalog.collection.ids import Id, keys_of
from nearfar_server.errors import InvalidError, ItemNotFoundError, quoted

_BYTES_PER_CANDIDATE = 48


class View:
    def __init__(self, collection: Collection[Any, Any]) -> None:
        self._collection, self.snapshot = collection, collection.current()
        self._limits, self._piece = collection.context.settings, collection.context.memory.piece

    def subject_rows(self, ids: Sequence[Id], field: str) -> Longs:
        """The rows of the items to search from, all of which must be held."""
        rows = self.snapshot.find(keys_of(ids))
        if len(rows) and rows[at := int(rows.argmin())] < 0:
            place, holder = f" row {at}:" if field == "ids" else "", self._collection
            raise ItemNotFoundError(
                f"{field}:{place} the {holder.noun} {quoted(holder.name)} has no item "
                f"{quoted(ids[at])}"
            )
        return rows

    def check_search(self, count: int, field: str, k: int) -> None:
        """That `count` queries with k hits each are within the limits."""
        self.check_k(k)
        self.check_batch(count, field)
        self.check_hits(count * min(k, self.snapshot.count))

    def check_k(self, k: int) -> None:
        if k > (most := self._limits.max_k):
            raise InvalidError(f"k: expected at most {most}")

    def check_batch(self, count: int, field: str) -> None:
        if count > (most := self._limits.max_batch):
            raise InvalidError(f"{field}: expected at most {most} queries per batch")

    def check_hits(self, hits: int) -> None:
        if hits > (most := self._limits.max_hits):
            raise InvalidError(
                f"k: a reply holds at most {most} hits; lower `k` or split the batch"
            )

    def bytes_of_heap(self, candidates: int) -> int:
        """What a query takes while it keeps so many candidates."""
        return _BYTES_PER_CANDIDATE * min(candidates, self.snapshot.starts[-1])
