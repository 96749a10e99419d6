"""A vector index."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, Unpack

import numpy as np

from nearfar._columns import id_of, ids_of
from nearfar._encoding import Id, Ids, given
from nearfar._errors import InvalidRequestError
from nearfar._importing import Importer
from nearfar._items import Attributes, ItemRows, ItemsHandle, Keys
from nearfar._jobs import Job
from nearfar._matrices import Rows, Sparse, Vectors, single
from nearfar._operations import Mode, Steps, operation
from nearfar._progress import Progress
from nearfar._recommend_requests import (
    Examples,
    RecommendOptions,
    batch_queries,
    exclude_seen,
    recommend_fields,
)
from nearfar._recommend_results import Recommendation, Recommendations, recommendation_of
from nearfar._results import (
    IndexInfo,
    Items,
    Listing,
    MeasuredRecall,
    Profile,
    Result,
    Updated,
    profile_of,
    result_of,
)
from nearfar._selection import Selection, Where, request_fields
from nearfar._upload import chunks, send_chunks, upload

Methods = Mapping[str, Mapping[str, Any] | None]


class SearchOptions(Selection, total=False):
    k: int
    method: str
    recall: float
    candidates: int | None


class Options(SearchOptions, total=False):
    with_attributes: bool | Iterable[str]


class AnnulusOptions(Options, total=False):
    min_distance: float | None
    max_distance: float | None
    r: float | None
    w: float | None
    c: float
    order: Literal["nearest", "furthest", "any", "diverse"]


class Index(ItemsHandle[Mode], Importer[Mode]):
    """Queries take `k`, `where`, `exclude`, `only`, `with_attributes`, `recall`, `method` and
    `candidates`."""

    _kind = "indexes"

    @operation
    def describe(self) -> Steps[IndexInfo]:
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
        """Add or replace items, in chunks. Returns the number of items now held.

        `attributes` is a mapping for each item, or a data frame whose columns are the keys.
        """
        items, rows = ItemRows(ids, attributes), Rows(vectors)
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
    ) -> Steps[Updated]:
        """Change the items with these ids, or those that meet `where`, and keep the rest of them.

        `attributes` and `vectors` have a row for each id. `set` applies to all the items.
        """
        rows = None if vectors is None else Rows(vectors)
        return self._update(ids, attributes, rows, where, set, unset)

    @operation
    def list_items(
        self,
        where: Where | None = None,
        *,
        limit: int | None = None,
        cursor: str | None = None,
        with_vectors: bool = False,
    ) -> Steps[Listing]:
        """All items that meet `where`, or the first `limit` after an earlier `next_cursor`."""
        return self._list({"where": where, "with_vectors": with_vectors}, limit, cursor)

    @operation
    def get(self, ids: Ids) -> Steps[Items]:
        reply = yield from self._post("items/get", {"ids": ids_of(ids, "ids")})
        return Items._of(reply, vectors=np.array(reply["vectors"], np.float32))

    @operation
    def build(self, methods: Methods | None = None) -> Steps[Job[Mode]]:
        """Start to build. `methods` are added, or removed where their options are None."""
        reply = yield from self._post("build", given(methods=methods), repeatable=False)
        return Job(self._session, reply)

    @operation
    def nearest(
        self, vector: Vectors | None = None, *, id: Id | None = None, **options: Unpack[Options]
    ) -> Steps[Result]:
        """The items nearest to a vector, or to the stored item `id`."""
        return result_of((yield from self._single("nearest", vector, id, options)))

    @operation
    def furthest(
        self, vector: Vectors | None = None, *, id: Id | None = None, **options: Unpack[Options]
    ) -> Steps[Result]:
        """The items furthest from a vector, or from the stored item `id`."""
        return result_of((yield from self._single("furthest", vector, id, options)))

    @operation
    def nearest_batch(
        self,
        vectors: Vectors | None = None,
        *,
        ids: Ids | None = None,
        **options: Unpack[Options],
    ) -> Steps[list[Result]]:
        """`nearest` for each of many vectors or ids, which is faster than one by one."""
        return self._batch("nearest", vectors, ids, options)

    @operation
    def furthest_batch(
        self,
        vectors: Vectors | None = None,
        *,
        ids: Ids | None = None,
        **options: Unpack[Options],
    ) -> Steps[list[Result]]:
        """`furthest` for each of many vectors or ids, which is faster than one by one."""
        return self._batch("furthest", vectors, ids, options)

    @operation
    def annulus(
        self,
        vector: Vectors | None = None,
        *,
        id: Id | None = None,
        **options: Unpack[AnnulusOptions],
    ) -> Steps[Result]:
        """Items whose distance is in a band: `min_distance` to `max_distance`, or r/w to r·w."""
        return result_of((yield from self._single("annulus", vector, id, options)))

    @operation
    def annulus_batch(
        self,
        vectors: Vectors | None = None,
        *,
        ids: Ids | None = None,
        **options: Unpack[AnnulusOptions],
    ) -> Steps[list[Result]]:
        """`annulus` for each of many vectors or ids, with one band for all."""
        return self._batch("annulus", vectors, ids, options)

    @operation
    def recommend(
        self,
        like: Examples | None = None,
        *,
        vector: Vectors | None = None,
        **options: Unpack[RecommendOptions],
    ) -> Steps[Recommendation]:
        """The best items for some examples, or for one user's `vector`, under all the options."""
        if (like is None) == (vector is None):
            raise InvalidRequestError("give exactly one of `like` and `vector`")
        fields = recommend_fields({**options, "like": like, "vector": vector})
        return recommendation_of((yield from self._post("recommend", fields)))

    @operation
    def recommend_batch(
        self,
        queries: Vectors | Iterable[Mapping[str, Any]],
        *,
        seen: Sparse | Iterable[Ids] | None = None,
        item_ids: Ids | None = None,
        batch_size: int = 1000,
        **defaults: Unpack[RecommendOptions],
    ) -> Steps[Recommendations]:
        """`recommend` for each row of a matrix of users, or for each mapping of fields.

        `seen` has a row of items to exclude for each query. A sparse matrix's column numbers are
        the ids, unless `item_ids` names them. A query's own field replaces that of `defaults`.
        """
        exclude: Any = defaults.get("exclude")
        if hasattr(exclude, "tocsr") and exclude.ndim == 2 and exclude.shape[0] > 1:
            raise InvalidRequestError("exclude: this is for all queries; `seen` has a row for each")
        own, shared = batch_queries(queries), recommend_fields(defaults)
        if seen is not None:
            exclude_seen(own, shared.pop("exclude", None), seen, item_ids)

        def send(run: slice) -> Steps[Any]:
            return self._post("recommend/batch", {"queries": own[run], "defaults": shared})

        replies = yield from send_chunks(send, chunks(np.zeros(len(own)), batch_size))
        width = max((query.get("k", shared.get("k", 10)) for query in own), default=0)
        return Recommendations([one for reply in replies for one in reply["results"]], width)

    @operation
    def profile(
        self,
        vector: Vectors | None = None,
        *,
        id: Id | None = None,
        bins: int = 50,
        **selection: Unpack[Selection],
    ) -> Steps[Profile]:
        """How the distances from a vector or an item are spread, for choosing a band."""
        return profile_of(
            (yield from self._single("profile", vector, id, {**selection, "bins": bins}))
        )

    @operation
    def evaluate(
        self,
        vectors: Vectors | None = None,
        *,
        ids: Ids | None = None,
        order: Literal["nearest", "furthest"] = "nearest",
        **options: Unpack[SearchOptions],
    ) -> Steps[MeasuredRecall]:
        """The recall and the time that a `recall` or a `method` gives on these queries."""
        subjects = {} if vectors is None else Rows(vectors).fields()
        subjects |= {} if ids is None else {"ids": ids_of(ids, "ids")}
        reply = yield from self._post(
            "evaluate", subjects | request_fields({**options, "order": order})
        )
        return MeasuredRecall._of(reply)

    def _single(
        self, route: str, vector: Vectors | None, item: Id | None, options: Mapping[str, Any]
    ) -> Steps[Any]:
        subject = given(id=id_of(item)) | ({} if vector is None else single(vector))
        return self._post(route, subject | request_fields(options))

    def _batch(
        self, route: str, vectors: Vectors | None, ids: Ids | None, options: Mapping[str, Any]
    ) -> Steps[list[Result]]:
        rows = None if vectors is None else Rows(vectors)
        items = None if ids is None else ids_of(ids, "ids")
        count = max(len(rows.sizes()) if rows else 0, len(items or ()))
        fields = request_fields(options)

        def send(run: slice) -> Steps[Any]:
            subjects = (rows.fields(run) if rows else {}) | given(ids=items and items[run])
            return self._post(f"{route}/batch", subjects | fields)

        replies = yield from send_chunks(send, [slice(0, count)])
        return [result_of(result) for reply in replies for result in reply["results"]]
