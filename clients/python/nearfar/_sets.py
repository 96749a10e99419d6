"""A collection of sets."""

from collections.abc import Iterable
from typing import Any, Literal

import numpy as np

from nearfar._columns import id_of, ids_of, listed, sets_of, tokens_of
from nearfar._encoding import Id, Ids, check_finite, given
from nearfar._errors import InvalidRequestError
from nearfar._importing import Importer
from nearfar._matrices import Sparse
from nearfar._operations import Mode, Steps, operation
from nearfar._progress import Progress
from nearfar._results import Match, Matches, SetItems, SetsInfo
from nearfar._session import ItemsHandle
from nearfar._upload import chunks, upload

Measure = Literal["jaccard", "cosine", "dice", "braun_blanquet"]

_BYTES_A_TOKEN = 16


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
        *,
        texts: Iterable[str] | None = None,
        batch_size: int | None = None,
        progress: Progress = False,
    ) -> Steps[int]:
        """Add or replace items, in chunks. Returns the number of items now held.

        In a SciPy sparse matrix, the tokens of a row are the numbers of its non-zero columns.
        """
        if len(contents := given(sets=sets, texts=texts)) != 1:
            raise InvalidRequestError("give exactly one of `sets` and `texts`")
        ((field, content),) = contents.items()
        ids = ids_of(ids, "ids")
        rows = sets_of(content) if field == "sets" else listed(content, field)
        if len(rows) != len(ids):
            raise InvalidRequestError(f"{field}: expected {len(ids)} rows, got {len(rows)}")
        lengths = (len(row) if isinstance(row, str | list) else 0 for row in rows)
        runs = chunks(_BYTES_A_TOKEN * np.fromiter(lengths, np.int64), batch_size)

        def send(run: slice) -> Steps[Any]:
            return self._post("items", {"ids": ids[run], field: rows[run]})

        return (yield from upload(send, runs, progress, self.name))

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
        threshold: float,
        max_similarity: float | None = None,
        measure: Measure = "jaccard",
        k: int = 10,
    ) -> Steps[Matches]:
        """The items most similar to a set, a text, or the stored item `id`. Always exact."""
        subject = given(set=None if set is None else tokens_of(set, "set"), text=text, id=id_of(id))
        options = given(threshold=threshold, max_similarity=max_similarity, measure=measure, k=k)
        check_finite(options, "")
        reply = yield from self._post("search", subject | options)
        return Matches([Match._of(hit) for hit in reply["hits"]])
