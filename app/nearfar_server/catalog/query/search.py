"""Searches of a vector index, from vectors or from stored items."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nearfar_engine import Hits, Query
from nearfar_engine.arrays import Array, Floats, Longs
from nearfar_engine.searching import NO_ROWS, Deadline, distance_profile, search_scope
from nearfar_server.catalog.attributes.hits import WithAttributes, hits_of
from nearfar_server.catalog.attributes.selection import Selection
from nearfar_server.catalog.collection.ids import Id
from nearfar_server.catalog.query.evaluation import measure_recall
from nearfar_server.catalog.query.index_view import IndexView
from nearfar_server.catalog.resources.index import Index
from nearfar_server.errors import InvalidError

_BYTES_PER_DISTANCE = 24


class Searcher(IndexView):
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

    def cost_of(self, query: Query, with_attributes: WithAttributes) -> float:
        return self.cost(query, self._selection, with_attributes, len(self._subjects))

    def warnings(self) -> dict[str, list[str]]:
        return self._selection.check(self.snapshot)

    def results(
        self, query: Query, with_attributes: WithAttributes, deadline: Deadline
    ) -> list[dict[str, Any]]:
        self._check(query, with_attributes)
        (vectors, skip), scope = self._vectors(), self.scope(self._selection)
        hits = search_scope(scope, vectors, query, skip, self.pool, deadline)
        return self._describe(hits, query, with_attributes)

    def evaluate(self, query: Query, deadline: Deadline) -> dict[str, float]:
        if len(self._subjects) == 0:
            raise InvalidError(f"{self._field}: expected at least one query")
        self._check(query, with_attributes=False)
        (vectors, skip), scope = self._vectors(), self.scope(self._selection)

        def search_one(position: int, query: Query) -> Hits:
            one = slice(position, position + 1)
            return search_scope(scope, vectors[one], query, skip[one], None, deadline)

        recall, seconds, exact_seconds = measure_recall(search_one, len(vectors), query)
        took_ms, exact_ms = round(1000 * seconds, 3), round(1000 * exact_seconds, 3)
        return {"recall": recall, "took_ms": took_ms, "exact_ms": exact_ms}

    def profile(self, bins: int, deadline: Deadline) -> dict[str, Any]:
        (vectors, skip), scope = self._vectors(), self.scope(self._selection)
        self.index.context.reserve_temporary(_BYTES_PER_DISTANCE * self.snapshot.count, "a profile")
        scope = scope._replace(excluded=np.union1d(scope.excluded, skip))
        return distance_profile(scope, vectors, bins, deadline)

    def _check(self, query: Query, with_attributes: WithAttributes) -> None:
        self.check_search(len(self._subjects), self._field, query.k, with_attributes)
        self.check_method(query)
        if query.band:
            query.band.check(self.index.config.metric)

    def _vectors(self) -> tuple[Floats, Longs]:
        """The query vectors, and for stored items the row that each query leaves out."""
        if isinstance(self._subjects, np.ndarray):
            return self.index.as_held(self._subjects, self._field), NO_ROWS
        rows = self.subject_rows(self._subjects, self._field)
        return self.index.vectors_at(self.snapshot, rows), rows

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
