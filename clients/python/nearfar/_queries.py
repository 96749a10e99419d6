"""The queries on a vector index."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, Unpack

import numpy as np

from nearfar._columns import id_of, ids_of
from nearfar._encoding import Id, Ids, given
from nearfar._errors import InvalidRequestError
from nearfar._matrices import Rows, Sparse, Vectors, single
from nearfar._operations import Mode, Steps, operation
from nearfar._recommend_requests import (
    Examples,
    RecommendOptions,
    batch_queries,
    exclude_seen,
    recommend_fields,
)
from nearfar._recommend_results import Recommendation, Recommendations, recommendation_of
from nearfar._results import MeasuredRecall, Profile, Result, profile_of, result_of
from nearfar._selection import Selection, request_fields
from nearfar._session import Handle
from nearfar._upload import chunks, send_chunks


class SearchOptions(Selection, total=False):
    k: int
    """The number of hits per query, 10 by default."""
    method: str
    """`"auto"` (the default), `"exact"`, or an approximate method that the index has built, such as
    `"graph"`."""
    recall: float
    """With the method `"auto"`, each true hit is found with at least this probability. The default,
    1, means exact, and a lower value may be faster."""
    candidates: int | None
    """How many items a named `method` examines in each segment; for `"graph"`, the beam width. More
    is slower and finds more true hits."""


class Options(SearchOptions, total=False):
    with_attributes: bool | Iterable[str]
    """Which attributes to return with each hit: True for all, or a list of names."""


class AnnulusOptions(Options, total=False):
    min_distance: float | None
    """The lower bound of the band, inclusive."""
    max_distance: float | None
    """The upper bound of the band, inclusive."""
    r: float | None
    """Instead of the two bounds, the radius of the band from r/w to r·w."""
    w: float | None
    """The width factor of that band, at least 1."""
    c: float
    """Widens the band by this factor at both ends. The default is 1."""
    order: Literal["nearest", "furthest", "any", "diverse"]
    """Which k items of the band to return: the `"nearest"` (the default), the `"furthest"`, `"any"`
    (the first found, which is fastest), or `"diverse"` ones that are far from one another."""


class IndexQueries(Handle[Mode]):
    """The methods of `Index` that search it."""

    @operation
    def nearest(
        self, vector: Vectors | None = None, *, id: Id | None = None, **options: Unpack[Options]
    ) -> Steps[Result]:
        """Find the k items nearest to `vector` or to the stored item `id`, nearest first."""
        return result_of((yield from self._single("nearest", vector, id, options)))

    @operation
    def furthest(
        self, vector: Vectors | None = None, *, id: Id | None = None, **options: Unpack[Options]
    ) -> Steps[Result]:
        """Find the k items furthest from `vector` or from the stored item `id`, furthest first."""
        return result_of((yield from self._single("furthest", vector, id, options)))

    @operation
    def nearest_batch(
        self,
        vectors: Vectors | None = None,
        *,
        ids: Ids | None = None,
        **options: Unpack[Options],
    ) -> Steps[list[Result]]:
        """Run `nearest` for each of `vectors` or `ids`, and return the results in that order.

        All queries share the options. This is faster than one call for each.
        """
        return self._batch("nearest", vectors, ids, options)

    @operation
    def furthest_batch(
        self,
        vectors: Vectors | None = None,
        *,
        ids: Ids | None = None,
        **options: Unpack[Options],
    ) -> Steps[list[Result]]:
        """Run `furthest` for each of `vectors` or `ids`, and return the results in that order.

        All queries share the options. This is faster than one call for each.
        """
        return self._batch("furthest", vectors, ids, options)

    @operation
    def annulus(
        self,
        vector: Vectors | None = None,
        *,
        id: Id | None = None,
        **options: Unpack[AnnulusOptions],
    ) -> Steps[Result]:
        """Find items whose distance from `vector` or from the stored item `id` lies in a band.

        Give the band as `min_distance`, `max_distance` or both, or as `r` and `w`. Fewer than k
        hits means that no more items qualify, unless the method is `"lsh"`.
        """
        return result_of((yield from self._single("annulus", vector, id, options)))

    @operation
    def annulus_batch(
        self,
        vectors: Vectors | None = None,
        *,
        ids: Ids | None = None,
        **options: Unpack[AnnulusOptions],
    ) -> Steps[list[Result]]:
        """Run `annulus` for each of `vectors` or `ids`, and return the results in that order.

        All queries share the band and the other options. This is faster than one call for each.
        """
        return self._batch("annulus", vectors, ids, options)

    @operation
    def recommend(
        self,
        like: Examples | None = None,
        *,
        vector: Vectors | None = None,
        **options: Unpack[RecommendOptions],
    ) -> Steps[Recommendation]:
        """Recommend items that are like some examples, subject to conditions, boosts and caps.

        By default the answer equals that of brute force, and it has fewer than k hits only if no
        more items qualify.

        Args:
            like: 1 to 10,000 examples: ids, a matrix of vectors, a data frame with the columns `id`
                and `weight`, a stored set such as `{"sets": "history", "id": 7}`, or a list of ids,
                vectors, stored sets and mappings like `{"index": "users", "id": 7, "weight": 2}`.
                A stored set also takes `last`, `weight` and `half_life`. Examples that are items of
                this index are left out of the hits.
            vector: Instead of `like`, one vector, such as a user's factors.

        Raises:
            NotFoundError: None of the examples in `like` exists. If only some are unknown, they are
                listed in `missing`.
        """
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
        """Run `recommend` for many users, which is faster than one call for each.

        A query with no usable example gets no hits, and does not fail the batch.

        Args:
            queries: A matrix with one user's vector in each row, or for each query a mapping of the
                arguments of `recommend`.
            seen: The items to exclude for each query: a row of a SciPy sparse matrix, or a list of
                ids.
            item_ids: The id of each column of a sparse `seen`. Without it, the column numbers are
                the ids, and every id of the index must be an integer below the number of columns.
            batch_size: The number of queries per request.
            defaults: Options for all queries. A query's own `where`, `exclude`, `only`, `unlike`,
                `avoid` and `caps` apply as well, and its other options replace the default. None
                switches a default off.
        """
        exclude: Any = defaults.get("exclude")
        if hasattr(exclude, "tocsr") and exclude.ndim == 2 and exclude.shape[0] > 1:
            raise InvalidRequestError(
                "exclude: this applies to all queries; for one row per query, use `seen`"
            )
        own, shared = batch_queries(queries), recommend_fields(defaults)
        if seen is not None:
            exclude_seen(own, shared, seen, item_ids)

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
        """Measure the distribution of the distances from `vector` or from the stored item `id`.

        Use it to choose the band of an annulus query.

        Args:
            bins: The number of bins in the histogram, up to 1,000.
        """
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
        """Measure the recall and the speed of a `method` or a `recall` setting on your own queries.

        Each of `vectors` or `ids` is searched once with the given options and once exactly.

        Args:
            order: Whether to measure `"nearest"` or `"furthest"` search.
        """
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
