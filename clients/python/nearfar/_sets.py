"""A collection of sets."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, Unpack

import numpy as np

from nearfar._columns import id_of, ids_of, listed, sets_of, tokens_of
from nearfar._encoding import Id, Ids, given
from nearfar._errors import InvalidRequestError
from nearfar._importing import Importer
from nearfar._items import Attributes, ItemRows, ItemsHandle, Keys
from nearfar._matrices import Sparse
from nearfar._operations import Mode, Steps, operation
from nearfar._progress import Progress
from nearfar._results import Listing, Matches, SetItems, SetsInfo, Updated, matches_of
from nearfar._selection import Selection, Where, request_fields
from nearfar._upload import chunks, send_chunks, upload

Measure = Literal["jaccard", "cosine", "dice", "braun_blanquet", "containment"]

_BYTES_A_TOKEN, _QUERIES_A_REQUEST = 16, 1000
_READERS: dict[str, Callable[[Any, str], list[Any]]] = {
    "sets": sets_of,
    "texts": listed,
    "ids": ids_of,
}


class SetCollection(ItemsHandle[Mode], Importer[Mode]):
    _kind = "sets"

    @operation
    def describe(self) -> Steps[SetsInfo]:
        return SetsInfo._of((yield from self._session.call("GET", self._path)))

    @operation
    def upsert(
        self,
        ids: Ids,
        sets: Iterable[Ids] | Sparse | None = None,
        attributes: Attributes | None = None,
        *,
        texts: Iterable[str] | None = None,
        batch_size: int | None = None,
        progress: Progress = False,
    ) -> Steps[int]:
        """Add or replace items, in chunks. Returns the number of items now held.

        In a SciPy sparse matrix, the tokens of a row are the numbers of its non-zero columns.
        """
        field, rows = _one_column(sets=sets, texts=texts)
        items = ItemRows(ids, attributes)
        lengths = (len(row) if isinstance(row, str | list) else 0 for row in rows)
        items.add_sizes(field, _BYTES_A_TOKEN * np.fromiter(lengths, np.int64))

        def send(run: slice) -> Steps[Any]:
            return self._post("items", items.fields(run) | {field: rows[run]})

        return (yield from upload(send, chunks(items.sizes, batch_size), progress, self.name))

    @operation
    def update(
        self,
        ids: Ids | None = None,
        attributes: Attributes | None = None,
        *,
        where: Where | None = None,
        set: Mapping[str, Any] | None = None,
        unset: Keys | None = None,
    ) -> Steps[Updated]:
        """Change some attributes of the items with these ids, or of those that meet `where`.

        `attributes` has a row for each id. `set` applies to all the items.
        """
        return self._update(ids, attributes, None, where, set, unset)

    @operation
    def list_items(
        self,
        where: Where | None = None,
        *,
        limit: int | None = None,
        cursor: str | None = None,
        with_sets: bool = False,
    ) -> Steps[Listing]:
        """All items that meet `where`, or the first `limit` after an earlier `next_cursor`."""
        return self._list({"where": where, "with_sets": with_sets}, limit, cursor)

    @operation
    def get(self, ids: Ids) -> Steps[SetItems]:
        return SetItems._of((yield from self._post("items/get", {"ids": ids_of(ids, "ids")})))

    @operation
    def search(
        self,
        set: Ids | None = None,
        *,
        text: str | None = None,
        id: Id | None = None,
        threshold: float | None = None,
        max_similarity: float | None = None,
        measure: Measure = "jaccard",
        k: int = 10,
        with_attributes: bool | Iterable[str] | None = None,
        **selection: Unpack[Selection],
    ) -> Steps[Matches]:
        """The items most similar to a set, a text, or the stored item `id`. Always exact."""
        subject = given(set=None if set is None else tokens_of(set, "set"), text=text, id=id_of(id))
        options = given(threshold=threshold, max_similarity=max_similarity, measure=measure, k=k)
        fields = request_fields({**options, **selection, "with_attributes": with_attributes})
        return matches_of((yield from self._post("search", subject | fields)))

    @operation
    def search_batch(
        self,
        sets: Iterable[Ids] | Sparse | None = None,
        *,
        texts: Iterable[str] | None = None,
        ids: Ids | None = None,
        threshold: float | None = None,
        max_similarity: float | None = None,
        measure: Measure = "jaccard",
        k: int = 10,
        with_attributes: bool | Iterable[str] | None = None,
        **selection: Unpack[Selection],
    ) -> Steps[list[Matches]]:
        """`search` for many sets, texts or stored items, under the same options."""
        field, rows = _one_column(sets=sets, texts=texts, ids=ids)
        options = given(threshold=threshold, max_similarity=max_similarity, measure=measure, k=k)
        fields = request_fields({**options, **selection, "with_attributes": with_attributes})

        def send(run: slice) -> Steps[Any]:
            return self._post("search/batch", {field: rows[run]} | fields)

        replies = yield from send_chunks(send, chunks(np.zeros(len(rows)), _QUERIES_A_REQUEST))
        return [matches_of(result) for reply in replies for result in reply["results"]]


def _one_column(**columns: Any) -> tuple[str, list[Any]]:
    """The name of the only one that is given, and its rows as the API takes them."""
    if len(chosen := given(**columns)) != 1:
        *others, last = (f"`{name}`" for name in columns)
        raise InvalidRequestError(f"give exactly one of {', '.join(others)} and {last}")
    ((field, values),) = chosen.items()
    return field, _READERS[field](values, field)
