"""Searches of a vector index, from vectors or from stored items."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nearfar_engine import Hits, Query
from nearfar_engine.arrays import Array, Doubles, Floats, Longs
from nearfar_engine.searching import NO_ROWS, Deadline, distance_profile, search_scope
from nearfar_engine.task import slices
from nearfar_server.catalog.attributes.hits import WithAttributes, hits_of
from nearfar_server.catalog.attributes.selection import Selection
from nearfar_server.catalog.collection.ids import Id
from nearfar_server.catalog.query.evaluation import measure_recall
from nearfar_server.catalog.query.index_view import IndexView
from nearfar_server.catalog.resources.index import Index
from nearfar_server.catalog.results import Results
from nearfar_server.errors import InvalidError
from nearfar_server.memory import reserve, temporarily

_BYTES_PER_DISTANCE, _BYTES_PER_ANSWER = 24, 3000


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

    def cost_of(self, query: Query) -> float:
        return self.cost(query, self._selection, len(self._subjects))

    def warnings(self) -> dict[str, list[str]]:
        return self._selection.check(self.snapshot)

    def results(self, query: Query, with_attributes: WithAttributes, deadline: Deadline) -> Results:
        self._check(query)
        (subjects, skip), scope = self._checked_subjects(), self.scope(self._selection)
        results, heap = Results(len(subjects)), self.bytes_of_heap(query.collected)

        def answer(some: slice) -> None:
            reserve(heap * (some.stop - some.start), "this search")
            vectors = self._vectors(subjects[some])
            hits = search_scope(scope, vectors, query, skip[some], self.pool, deadline)
            facts = zip(*map(np.ndarray.tolist, hits[2:]), strict=True)
            for at, own in enumerate(facts):
                found = hits.rows[at], hits.distances[at]
                results.add(some.start + at, self._describe, query, with_attributes, *found, *own)

        if len(subjects) == 1:
            answer(slice(0, 1))
            return results
        step = max(self._piece // (heap + 4 * self.index.dim), self.pool.threads)
        for some in slices(len(subjects), step):
            with temporarily():
                answer(some)
        return results

    def evaluate(self, query: Query, deadline: Deadline) -> dict[str, float]:
        if len(self._subjects) == 0:
            raise InvalidError(f"{self._field}: expected at least one query")
        self._check(query)
        (subjects, skip), scope = self._checked_subjects(), self.scope(self._selection)
        vectors, count = self._vectors(subjects), len(subjects)
        reserve(count * (self.bytes_of_heap(query.collected) + _BYTES_PER_ANSWER), "the answers")

        def search_one(position: int, query: Query) -> Hits:
            one = slice(position, position + 1)
            return search_scope(scope, vectors[one], query, skip[one], None, deadline)

        recall, seconds, exact_seconds = measure_recall(search_one, count, query)
        took_ms, exact_ms = round(1000 * seconds, 3), round(1000 * exact_seconds, 3)
        return {"recall": recall, "took_ms": took_ms, "exact_ms": exact_ms}

    def profile(self, bins: int, deadline: Deadline) -> dict[str, Any]:
        (subjects, skip), scope = self._checked_subjects(), self.scope(self._selection)
        reserve(_BYTES_PER_DISTANCE * self.snapshot.starts[-1], "a profile")
        scope = scope._replace(excluded=np.union1d(scope.excluded, skip))
        return distance_profile(scope, self._vectors(subjects), bins, deadline)

    def _check(self, query: Query) -> None:
        self.check_search(len(self._subjects), self._field, query.k)
        self.check_method(query)
        if query.band:
            query.band.check(self.index.config.metric)

    def _checked_subjects(self) -> tuple[Array, Longs]:
        """Vectors or the rows of stored items, and for those the row that each query leaves out."""
        if isinstance(self._subjects, np.ndarray):
            return self.index.as_held(self._subjects, self._field), NO_ROWS
        return (rows := self.subject_rows(self._subjects, self._field)), rows

    def _vectors(self, subjects: Array) -> Floats:
        if subjects.ndim == 2:
            return subjects
        return self.index.vectors_at(self.snapshot, subjects, f"`{self._field}`")

    def _describe(
        self,
        query: Query,
        with_attributes: WithAttributes,
        rows: Longs,
        distances: Doubles,
        count: int,
        examined: int,
        exact: bool,
        bound: float,
    ) -> dict[str, Any]:
        found, measured = rows[:count].tolist(), distances[:count].tolist()
        hits = hits_of(self.snapshot, found, "distance", measured, with_attributes)
        method = "exact" if exact and query.method == "auto" else query.method
        result = {"hits": hits, "exact": exact, "method": method, "examined": examined}
        if query.kind == "furthest":
            result["ratio_bound"] = bound if math.isfinite(bound) else None
        return result
