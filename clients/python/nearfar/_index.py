"""A vector index and its items. Its queries are in `_queries`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nearfar._columns import ids_of
from nearfar._encoding import Ids, given
from nearfar._importing import Importer
from nearfar._info import IndexInfo
from nearfar._item_results import Items, Listing, Updated
from nearfar._items import Attributes, ItemRows, ItemsHandle, Keys
from nearfar._jobs import Job
from nearfar._matrices import Rows, Vectors
from nearfar._operations import Mode, Steps, operation
from nearfar._progress import Progress
from nearfar._queries import IndexQueries
from nearfar._selection import Where
from nearfar._upload import chunks, upload

Methods = Mapping[str, Mapping[str, Any] | None]


class Index(IndexQueries[Mode], ItemsHandle[Mode], Importer[Mode]):
    """A handle on a vector index, from `Client.create_index` or `Client.index`.

    Attributes:
        name: The name or alias that the handle was made with.
    """

    _kind = "indexes"

    @operation
    def describe(self) -> Steps[IndexInfo]:
        """Fetch the index's configuration and current state."""
        return IndexInfo._of((yield from self._session.call("GET", self._path)))

    @operation
    def upsert(
        self,
        ids: Ids,
        vectors: Vectors,
        attributes: Attributes | None = None,
        *,
        batch_size: int | None = None,
        progress: Progress = False,
    ) -> Steps[int]:
        """Add items, and return the number of items that the index now holds.

        An item replaces any with the same id, but keeps its attributes unless new ones are given.
        `{}` clears them. When the call returns, the items are on disk and the next query sees them.
        """
        items, rows = ItemRows(ids, attributes, vectors), Rows(vectors)
        items.add_sizes("vectors", rows.sizes())
        runs = chunks(items.sizes, batch_size)
        for run in runs:
            rows.check(run)

        def send(run: slice) -> Steps[Any]:
            return self._post("items", items.fields(run) | rows.fields(run))

        return (yield from upload(send, runs, progress, self.name))

    @operation
    def update(
        self,
        ids: Ids | None = None,
        attributes: Attributes | None = None,
        *,
        vectors: Vectors | None = None,
        where: Where | None = None,
        set: Mapping[str, Any] | None = None,
        unset: Keys | None = None,
        increment: Mapping[str, float] | None = None,
    ) -> Steps[Updated]:
        """Change some attributes of existing items, or their vectors, and keep the rest.

        Select the items by `ids` or by `where`, for which `{}` means all. An update never creates
        an item. With many ids it is sent in chunks, each of which is atomic.

        Args:
            attributes: For each id, the attributes to set. A name such as `shop.city` sets a nested
                one. A gap in a data frame, or NaN as a value, changes nothing.
            vectors: A new vector for each id.
            set: Instead of `attributes`, one mapping to set on all the selected items.
            unset: The attribute names to remove from all the selected items, or a list of names for
                each id.
            increment: A number to add to each of some attributes, on all the selected items, such
                as `{"stock": -1}`. An absent attribute counts as 0. Such an update is never sent
                again after a failure, since it could then count twice.
        """
        return self._update(ids, attributes, vectors, where, set, unset, increment)

    @operation
    def list_items(
        self,
        where: Where | None = None,
        *,
        limit: int | None = None,
        cursor: str | None = None,
        with_vectors: bool = False,
    ) -> Steps[Listing]:
        """Fetch the items that meet `where`, ordered by id. This requests as many pages as it
        needs.

        Args:
            limit: The maximum number of items. By default all are fetched.
            cursor: The `next_cursor` of an earlier listing, to continue after it.
            with_vectors: Whether to fetch the vectors too.
        """
        return self._list({"where": where, "with_vectors": with_vectors}, limit, cursor)

    @operation
    def get(self, ids: Ids) -> Steps[Items]:
        """Fetch the vectors and attributes of items. Unknown ids are listed in `missing`."""
        reply = yield from self._post("items/get", {"ids": ids_of(ids, "ids")})
        return Items._of(reply, vectors=np.array(reply["vectors"], np.float32))

    @operation
    def build(self, methods: Methods | None = None) -> Steps[Job[Mode]]:
        """Start a job that builds the search structures now, and return without waiting for it.

        Builds also run in the background, so call this after a bulk upload or to change the
        methods. Queries and writes continue meanwhile.

        Args:
            methods: Methods to add or to rebuild with new options, such as `{"graph": {}}`. None
                instead of the options removes a method, and those that are not named stay.
        """
        reply = yield from self._post("build", given(methods=methods), repeatable=False)
        return Job(self._session, reply)
