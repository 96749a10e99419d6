"""A collection of sets."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, Unpack

import numpy as np

from nearfar._columns import id_of, ids_of, listed, sets_of, tokens_of
from nearfar._encoding import Id, Ids, given
from nearfar._errors import InvalidRequestError
from nearfar._importing import Importer
from nearfar._info import SetsInfo
from nearfar._item_results import Listing, SetItems, Updated
from nearfar._items import Attributes, ItemRows, ItemsHandle, Keys
from nearfar._matrices import Sparse
from nearfar._operations import Mode, Steps, operation
from nearfar._progress import Progress
from nearfar._results import Matches, matches_of
from nearfar._selection import Selection, Where, request_fields
from nearfar._upload import chunks, send_chunks, upload

Measure = Literal["jaccard", "cosine", "dice", "braun_blanquet", "containment"]

_BYTES_PER_TOKEN, _QUERIES_PER_REQUEST = 16, 1000
_READERS: dict[str, Callable[[Any, str], list[Any]]] = {
    "sets": sets_of,
    "texts": listed,
    "ids": ids_of,
}


class SetCollection(ItemsHandle[Mode], Importer[Mode]):
    """A handle on a collection of token sets, from `Client.create_sets` or `Client.sets`.

    Attributes:
        name: The name or alias that the handle was made with.
    """

    _kind = "sets"

    @operation
    def describe(self) -> Steps[SetsInfo]:
        """Fetch the collection's configuration and current state."""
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
        """Add items, and return the number of items that the collection now holds.

        An item replaces any with the same id, but keeps its attributes unless new ones are given.
        `{}` clears them.

        Args:
            sets: A list of tokens (strings or integers) for each id, or a SciPy sparse matrix in
                which a row's tokens are the numbers of its non-zero columns.
            texts: Instead of `sets`, a text for each id. The collection must have a tokenizer.
        """
        field, rows = _one_column(sets=sets, texts=texts)
        items = ItemRows(ids, attributes)
        lengths = (len(row) if isinstance(row, str | list) else 0 for row in rows)
        items.add_sizes(field, _BYTES_PER_TOKEN * np.fromiter(lengths, np.int64))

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
        """Change some attributes of existing items, and keep the rest.

        Select the items by `ids` or by `where`, for which `{}` means all. An update never creates
        an item. With many ids it is sent in chunks, each of which is atomic.

        Args:
            attributes: For each id, the attributes to set. A name such as `shop.city` sets a nested
                one. A gap in a data frame, or NaN as a value, changes nothing.
            set: Instead of `attributes`, one mapping to set on all the selected items.
            unset: The attribute names to remove from all the selected items, or a list of names for
                each id.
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
        """Fetch the items that meet `where`, ordered by id. This requests as many pages as it
        needs.

        Args:
            limit: The maximum number of items. By default all are fetched.
            cursor: The `next_cursor` of an earlier listing, to continue after it.
            with_sets: Whether to fetch the tokens and texts too.
        """
        return self._list({"where": where, "with_sets": with_sets}, limit, cursor)

    @operation
    def get(self, ids: Ids) -> Steps[SetItems]:
        """Fetch the tokens, texts and attributes of items. Unknown ids are listed in `missing`."""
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
        """Find the items most similar to `set`, to `text` or to the stored item `id`.

        The answer is exact. An item that shares no token with the query is never a hit.

        Args:
            set: The tokens of the query. They do not go through the tokenizer.
            text: A text, which the collection's tokenizer turns into tokens.
            threshold: The minimum similarity of a hit, above 0 and at most 1.
            max_similarity: The maximum similarity of a hit, to leave out copies.
            measure: `"jaccard"`, `"cosine"`, `"dice"`, `"braun_blanquet"`, or `"containment"`,
                which is the share of the query's tokens that an item has.
            k: The maximum number of hits.
        """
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
        """Run `search` for each of `sets`, `texts` or `ids`, and return the results in that order.

        `threshold`, `max_similarity`, `measure` and `k` are as in `search`, and apply to all
        queries.
        """
        field, rows = _one_column(sets=sets, texts=texts, ids=ids)
        options = given(threshold=threshold, max_similarity=max_similarity, measure=measure, k=k)
        fields = request_fields({**options, **selection, "with_attributes": with_attributes})

        def send(run: slice) -> Steps[Any]:
            return self._post("search/batch", {field: rows[run]} | fields)

        replies = yield from send_chunks(send, chunks(np.zeros(len(rows)), _QUERIES_PER_REQUEST))
        return [matches_of(result) for reply in replies for result in reply["results"]]


def _one_column(**columns: Any) -> tuple[str, list[Any]]:
    """The name of the only one that is given, and its rows as the API takes them."""
    if len(chosen := given(**columns)) != 1:
        *others, last = (f"`{name}`" for name in columns)
        raise InvalidRequestError(f"give exactly one of {', '.join(others)} and {last}")
    ((field, values),) = chosen.items()
    return field, _READERS[field](values, field)
