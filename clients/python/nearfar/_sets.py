"""A collection of sets."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, TypedDict, Unpack

import numpy as np

from nearfar._columns import id_of, ids_of, listed, sets_of, tokens_of
from nearfar._encoding import Id, Ids, given
from nearfar._errors import InvalidRequestError
from nearfar._events import Duration, Time, duration_of, event_lists
from nearfar._importing import Importer
from nearfar._info import SetsInfo
from nearfar._item_results import Listing, SetItems, Updated
from nearfar._items import Attributes, ItemRows, ItemsHandle, Keys
from nearfar._jobs import Job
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


class Retention(TypedDict, total=False):
    max_tokens: int | None
    """A set keeps only this many of its newest tokens."""
    max_age: Duration | None
    """A set keeps no token that is older than this: a timedelta, or a text such as `"30d"`."""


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
    def add(
        self,
        ids: Ids | Id,
        tokens: Ids | Id,
        times: Iterable[Time] | Time | None = None,
        *,
        progress: Progress = False,
    ) -> Steps[int]:
        """Add tokens to sets, and return the number of items that the collection now holds.

        The arguments are parallel lists, with one event in each position. A single value stands for
        that of every event, as in `add("user-7", ["milk", "tea"])`. A set is created if need be,
        and a token that it already has keeps the later of the two times. Many events are sent in
        chunks, each of which is atomic.

        Args:
            ids: The set of each event.
            tokens: The token of each event: a string or an integer.
            times: The time of each event: a datetime or ISO 8601, which are in UTC unless they have
                an offset, or seconds since 1970. By default it is the server's present time.
        """
        lists = event_lists(ids=ids, tokens=tokens, **given(times=times))
        return self._send_events("items/add", lists, progress)

    @operation
    def remove(self, ids: Ids | Id, tokens: Ids | Id) -> Steps[int]:
        """Remove tokens from sets, and return the number of items that the collection now holds.

        Unknown ids and tokens are ignored. A set that becomes empty stays, with its attributes.

        Args:
            ids: The set of each token, or a single id for all.
            tokens: The token to remove from each set, or a single token for all.
        """
        return self._send_events("items/remove", event_lists(ids=ids, tokens=tokens), False)

    def _send_events(self, route: str, lists: dict[str, Any], progress: Progress) -> Steps[int]:
        def send(run: slice) -> Steps[Any]:
            return self._post(route, {name: values[run] for name, values in lists.items()})

        return upload(send, chunks(np.zeros(len(lists["ids"]))), progress, self.name)

    @operation
    def build(self, **limits: Unpack[Retention]) -> Steps[Job[Mode]]:
        """Start a job that builds the search structures now and erases deleted data from the disk,
        and return without waiting for it.

        Both also happen in the background. A limit that is not named stays, and None removes one.
        """
        body = {name: duration_of(limit) for name, limit in limits.items()}
        return Job(self._session, (yield from self._post("build", body, repeatable=False)))

    @operation
    def update(
        self,
        ids: Ids | None = None,
        attributes: Attributes | None = None,
        *,
        where: Where | None = None,
        set: Mapping[str, Any] | None = None,
        unset: Keys | None = None,
        increment: Mapping[str, float] | None = None,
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
            increment: A number to add to each of some attributes, on all the selected items, such
                as `{"stock": -1}`. An absent attribute counts as 0. Such an update is never sent
                again after a failure, since it could then count twice.
        """
        return self._update(ids, attributes, None, where, set, unset, increment)

    @operation
    def list_items(
        self,
        where: Where | None = None,
        *,
        limit: int | None = None,
        cursor: str | None = None,
        with_sets: bool = False,
        with_times: bool = False,
    ) -> Steps[Listing]:
        """Fetch the items that meet `where`, ordered by id. This requests as many pages as it
        needs.

        Args:
            limit: The maximum number of items. By default all are fetched.
            cursor: The `next_cursor` of an earlier listing, to continue after it.
            with_sets: Whether to fetch the tokens and texts too.
            with_times: Whether to fetch the tokens, the texts and the times of the tokens too.
        """
        fields = {"where": where, "with_sets": with_sets, "with_times": with_times}
        return self._list(fields, limit, cursor)

    @operation
    def get(self, ids: Ids, *, with_times: bool = False) -> Steps[SetItems]:
        """Fetch the tokens, texts and attributes of items. Unknown ids are listed in `missing`.

        Args:
            with_times: Whether to fetch the times of the tokens too.
        """
        body = {"ids": ids_of(ids, "ids"), "with_times": with_times}
        return SetItems._of((yield from self._post("items/get", body)))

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
