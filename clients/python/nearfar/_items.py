"""What indexes and set collections share: updating, deleting, listing, counting and exporting."""

import math
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
import orjson
from numpy.typing import NDArray

from nearfar._columns import (
    attributes_of,
    check_order,
    ids_of,
    listed,
    refuse_weights,
    without_gaps,
)
from nearfar._encoding import Id, Ids, given
from nearfar._errors import InvalidRequestError
from nearfar._item_results import Group, Listing, Updated
from nearfar._matrices import Rows, Vectors
from nearfar._operations import Mode, Steps, operation
from nearfar._selection import Where, request_fields
from nearfar._session import Handle
from nearfar._upload import chunks, write_chunks

Attributes = Iterable[Mapping[str, Any] | None]
"""A mapping for each item, or a data frame whose columns are the keys."""
Keys = Iterable[str] | Iterable[Iterable[str]]
"""The same for all items, or a list of them for each."""

_PAGE = 2000
EXPORT_FORMATS = {".parquet": "parquet", ".ndjson": "ndjson", ".jsonl": "ndjson"}


class ItemRows:
    """The ids of a write and their attributes, from which chunks are cut."""

    def __init__(
        self,
        ids: Ids,
        attributes: Attributes | None,
        vectors: Any = None,
        *,
        skips_gaps: bool = False,
    ) -> None:
        """`vectors` are given only to check their order."""
        self.ids = ids_of(ids, "ids")
        for frame in (attributes, vectors):
            check_order(frame, self.ids)
        self._attributes = None if attributes is None else attributes_of(attributes, skips_gaps)
        self.sizes: NDArray[Any] = np.zeros(len(self.ids), np.int64)
        """About the bytes that each row takes."""
        if self._attributes is not None:
            self.add_sizes("attributes", np.fromiter(map(len, self._attributes), np.int64))

    def add_sizes(self, field: str, sizes: NDArray[Any]) -> None:
        if len(sizes) != len(self.ids):
            raise InvalidRequestError(f"{field}: expected {len(self.ids)} rows, got {len(sizes)}")
        self.sizes += sizes

    def fields(self, run: slice) -> dict[str, Any]:
        if self._attributes is None:
            return {"ids": self.ids[run]}
        attributes = orjson.Fragment(b"[%b]" % b",".join(self._attributes[run]))
        return {"ids": self.ids[run], "attributes": attributes}


class ItemsHandle(Handle[Mode]):
    """A resource whose items have ids and attributes."""

    @operation
    def delete(self, ids: Ids | None = None, *, where: Where | None = None) -> Steps[int]:
        """Delete the items with these `ids`, or those that meet `where`, and return their number.

        Unknown ids are ignored. A `where` is refused if it is true for every possible item, or if
        it selects an item and names an attribute that no item has.
        """
        refuse_weights(ids, "ids")
        body = request_fields({"where": where}) | (
            {} if ids is None else {"ids": ids_of(ids, "ids")}
        )
        return int((yield from self._post("items/delete", body, repeatable=False))["deleted"])

    @operation
    def count(self, where: Where | None = None) -> Steps[int]:
        """Return the number of items that meet `where`, or without it of all items."""
        reply = yield from self._post("items/count", request_fields({"where": where}))
        return int(reply["count"])

    @operation
    def count_by(
        self, by: str, where: Where | None = None, *, limit: int = 100
    ) -> Steps[list[Group]]:
        """Count the items that meet `where` by the values of an attribute, most frequent first.

        Args:
            by: The attribute. An item counts for each value of a list.
            limit: The maximum number of values to return.
        """
        body = request_fields({"by": by, "where": where, "limit": limit})
        reply = yield from self._post("items/count", body)
        return [Group._of(group) for group in reply["groups"]]

    @operation
    def export(
        self, path: str | PathLike[str], format: Literal["parquet", "ndjson"] | None = None
    ) -> Steps[Path]:
        """Save a consistent snapshot of all items as a file that `import_file` reads back, and
        return its path.

        Args:
            path: The file to write. An existing file is replaced only once the new one is complete.
            format: `"parquet"` or `"ndjson"`. Without it, the path must end in .parquet, .ndjson or
                .jsonl.
        """
        file = Path(path)
        if not (form := format or EXPORT_FORMATS.get(file.suffix.lower())):
            raise InvalidRequestError(
                f"path: expected it to end in {', '.join(EXPORT_FORMATS)}; or give `format`"
            )
        yield from self._session.download(f"{self._path}/export", {"format": form}, file)
        return file

    def _update(
        self,
        ids: Ids | None,
        attributes: Attributes | None,
        given_vectors: Vectors | None,
        where: Where | None,
        values: Mapping[str, Any] | None,
        unset: Keys | None,
        increment: Mapping[str, float] | None,
    ) -> Steps[Updated]:
        vectors = None if given_vectors is None else Rows(given_vectors)
        keys = None if unset is None else listed(unset, "unset")
        shared = request_fields({"where": where, "increment": increment})
        shared |= given(set=without_gaps(values), unset=keys)
        if isinstance(attributes, Mapping):
            raise InvalidRequestError(
                "attributes: expected a row for each id; to give all items the same attributes, "
                "use `set`"
            )
        if ids is None:
            if attributes is not None or vectors:
                raise InvalidRequestError(
                    "`attributes` and `vectors` need `ids`; with `where`, use `set`"
                )
            # Sent again, it could meet other items, or count none.
            return Updated._of((yield from self._post("items/update", shared, repeatable=False)))
        items = ItemRows(ids, attributes, given_vectors, skips_gaps=True)
        if vectors:
            items.add_sizes("vectors", vectors.sizes())
            vectors.check(slice(0, None))

        lists = keys if keys and not isinstance(keys[0], str) else None
        if lists:
            items.add_sizes("unset", np.zeros(len(lists), np.int64))

        def send(run: slice) -> Steps[Any]:
            body = shared | items.fields(run) | (vectors.fields(run) if vectors else {})
            body |= given(unset=lists and lists[run])
            return self._post("items/update", body, repeatable=not increment)

        replies = yield from write_chunks(send, chunks(items.sizes))
        missing: list[Id] = [item for reply in replies for item in reply["missing"]]
        return Updated(sum(reply["updated"] for reply in replies), missing)

    def _list(
        self, fields: Mapping[str, Any], limit: int | None, cursor: str | None
    ) -> Steps[Listing]:
        if limit is not None and limit < 1:
            raise InvalidRequestError("limit: expected 1 or more, or None for all items")
        body, wanted = request_fields(fields), limit or math.inf
        columns: dict[str, list[Any]] = {"ids": []}
        while len(columns["ids"]) < wanted:
            paging = given(limit=min(wanted - len(columns["ids"]), _PAGE), cursor=cursor)
            page = yield from self._post("items/list", body | paging)
            for name in page.keys() & {"ids", "attributes", "vectors", "sets", "texts", "times"}:
                is_matrix = name == "vectors" and page[name]
                columns.setdefault(name, []).extend(
                    np.array(page[name], np.float32) if is_matrix else page[name]
                )
            if (cursor := page["next_cursor"]) is None:
                break
        vectors = np.array(columns["vectors"], np.float32) if "vectors" in columns else None
        return Listing._of(columns, vectors=vectors, next_cursor=cursor)
