"""Queries on a vector index: from ids and conditions to rows and masks, and back."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nearfar_engine import Hits, Query, search
from nearfar_engine.arrays import Array, Mask
from nearfar_engine.searching import distance_profile, with_masks
from nearfar_server.catalog.attributes.hits import WithAttributes, hits_of
from nearfar_server.catalog.attributes.selection import Selection
from nearfar_server.catalog.collection.ids import Id
from nearfar_server.catalog.evaluation import measure_recall
from nearfar_server.catalog.resources.index import Index
from nearfar_server.catalog.views import IndexView
from nearfar_server.errors import InvalidError

_BYTES_PER_DISTANCE = 24


class Search(IndexView):
    """The subjects are vectors, or the ids of stored items."""

    def __init__(
        self,
        index: Index,
        subjects: Array | Sequence[Id],
        field: str,
        selection: Selection,
    ) -> None:
        super().__init__(index)
        self._subjects, self._field, self._selection = subjects, field, selection

    def cost(self, query: Query, with_attributes: WithAttributes) -> float:
        """About how many bytes the search reads."""
        each = self.search_cost(query, with_attributes, self._selection.may_leave_few)
        return each * max(len(self._subjects), 1) + self._selection.cost(self.snapshot)

    def warnings(self) -> dict[str, list[str]]:
        return self._selection.check(self.snapshot)

    def results(
        self,
        query: Query,
        with_attributes: WithAttributes,
        check_cancelled: Callable[[], None] = lambda: None,
    ) -> list[dict[str, Any]]:
        """`check_cancelled` is called between groups of queries, and raises to cancel the rest."""
        self._check(query, with_attributes)
        vectors, skip = self.vectors()
        hits = search(
            self.segments,
            vectors,
            query,
            allowed=self._masks(),
            skip=skip,
            pool=self.pool,
            visit=self.visit,
            check=check_cancelled,
        )
        return self._describe(hits, query, with_attributes)

    def evaluate(self, query: Query, check_cancelled: Callable[[], None]) -> dict[str, float]:
        if len(self._subjects) == 0:
            raise InvalidError(f"{self._field}: expected at least one query")
        self._check(query, with_attributes=False)
        segments, masks, (vectors, skip) = self.segments, self._masks(), self.vectors()

        def search_one(position: int, query: Query) -> Hits:
            check_cancelled()
            one = slice(position, position + 1)
            own_skip = skip and skip[one]
            return search(
                segments, vectors[one], query, allowed=masks, skip=own_skip, visit=self.visit
            )

        recall, seconds, exact_seconds = measure_recall(search_one, len(vectors), query)
        took_ms, exact_ms = round(1000 * seconds, 3), round(1000 * exact_seconds, 3)
        return {"recall": recall, "took_ms": took_ms, "exact_ms": exact_ms}

    def profile(self, bins: int) -> dict[str, Any]:
        segments, masks, (vectors, skip) = self.segments, self._masks(), self.vectors()
        self.index.context.reserve_temporary(_BYTES_PER_DISTANCE * self.snapshot.count, "a profile")
        return distance_profile(
            with_masks(segments, masks), vectors, skip[0] if skip else -1, bins, self.visit
        )

    def _check(self, query: Query, with_attributes: WithAttributes) -> None:
        self.check_search(len(self._subjects), self._field, query.k, with_attributes)
        self.check_method(query)

    def vectors(self) -> tuple[Array, list[int] | None]:
        """The query vectors, and for stored items the row that each query leaves out."""
        if isinstance(self._subjects, np.ndarray):
            return self.index.as_held(self._subjects, self._field), None
        rows = self.subject_rows(self._subjects, self._field).tolist()
        return self.index.vectors_at(self.snapshot, rows), rows

    def _masks(self) -> Sequence[Mask | None] | None:
        """For each segment, the rows that qualify."""
        return self._selection.masks(self.snapshot) or None

    def _describe(
        self, hits: Hits, query: Query, with_attributes: WithAttributes
    ) -> list[dict[str, Any]]:
        results = []
        for rows, distances, count, examined, exact, bound in zip(
            *map(np.ndarray.tolist, hits), strict=True
        ):
            found = hits_of(self.snapshot, rows[:count], "distance", distances, with_attributes)
            method = "exact" if exact and query.method == "auto" else query.method
            result = {"hits": found, "exact": exact, "method": method, "examined": examined}
            if query.kind == "furthest":
                result["ratio_bound"] = bound if math.isfinite(bound) else None
            results.append(result)
        return results
