"""Queries on a vector index: from ids and conditions to rows and masks, and back."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from nearfar_engine import Hits, Query, Segment, search
from nearfar_engine.arrays import Array, Mask
from nearfar_engine.vectors import (
    SCANS,
    check_method,
    distance_profile,
    with_masks,
)
from nearfar_server.catalog.attributes.hits import WithAttributes, hits_of
from nearfar_server.catalog.attributes.selection import Selection
from nearfar_server.catalog.collection.ids import Id, keys_of
from nearfar_server.catalog.evaluation import measure_recall
from nearfar_server.catalog.resources.index import Index
from nearfar_server.errors import InvalidError, ItemNotFoundError, quoted

_COST_OF_A_HIT, _COST_OF_A_PARSED_BYTE = 5_000.0, 200.0
"""Python's work for each hit, in the engine's units."""
_BYTES_A_HIT, _BYTES_A_DISTANCE = 400, 24


class Search:
    """One request's view of an index. The subjects are vectors, or the ids of stored items."""

    def __init__(
        self,
        index: Index,
        subjects: Array | Sequence[Id],
        field: str,
        selection: Selection,
    ) -> None:
        self._index, self._config, self._snapshot = index, index.config, index.snapshot
        self._subjects, self._field, self._selection = subjects, field, selection
        self.pool, self._visit = index.context.pool, None
        if self._config.placement == "cluster":
            cluster, remotes = index.cluster, [body.remote for body in self._snapshot.bodies]
            self.pool, self._visit = cluster.pool, partial(cluster.ask, remotes=remotes or [None])

    def cost(self, query: Query, with_attributes: WithAttributes) -> float:
        """About how many bytes the search reads."""
        snapshot, cost = self._snapshot, query.k * _COST_OF_A_HIT
        if not isinstance(with_attributes, bool):  # Each hit's attributes are then parsed.
            size = snapshot.bytes_of_attributes + sum(map(len, with_attributes))
            cost += query.k * size * _COST_OF_A_PARSED_BYTE
        for body in snapshot.bodies:
            cost += body.segment.cost(query)
        return (
            math.inf if self._visit else cost * len(self._subjects) + self._selection.cost(snapshot)
        )

    def warnings(self) -> dict[str, list[str]]:
        return self._selection.warnings(self._snapshot)

    def results(
        self,
        query: Query,
        with_attributes: WithAttributes,
        check_cancelled: Callable[[], None] = lambda: None,
    ) -> list[dict[str, Any]]:
        """`check_cancelled` is called between groups of queries, and raises to cancel the rest."""
        self._check(query, with_attributes)
        segments, masks = self.segments()
        vectors, skip = self.vectors()
        hits = search(
            segments,
            vectors,
            query,
            allowed=masks,
            skip=skip,
            pool=self.pool,
            visit=self._visit,
            check=check_cancelled,
        )
        return self._describe(hits, query, with_attributes)

    def evaluate(self, query: Query, check_cancelled: Callable[[], None]) -> dict[str, float]:
        if len(self._subjects) == 0:
            raise InvalidError(f"{self._field}: expected at least one query")
        self._check(query, with_attributes=False)
        (segments, masks), (vectors, skip) = self.segments(), self.vectors()

        def search_one(position: int, query: Query) -> Hits:
            check_cancelled()
            one = slice(position, position + 1)
            own_skip = skip and skip[one]
            return search(
                segments, vectors[one], query, allowed=masks, skip=own_skip, visit=self._visit
            )

        recall, seconds, exact_seconds = measure_recall(search_one, len(vectors), query)
        took_ms, exact_ms = round(1000 * seconds, 3), round(1000 * exact_seconds, 3)
        return {"recall": recall, "took_ms": took_ms, "exact_ms": exact_ms}

    def profile(self, bins: int) -> dict[str, Any]:
        (segments, masks), (vectors, skip) = self.segments(), self.vectors()
        self._index.context.reserve_temporary(_BYTES_A_DISTANCE * self._snapshot.count, "a profile")
        return distance_profile(
            with_masks(segments, masks), vectors, skip[0] if skip else -1, bins, self._visit
        )

    def _check(self, query: Query, with_attributes: WithAttributes) -> None:
        limits, count = self._index.context.settings, len(self._subjects)
        if query.k > limits.max_k:
            raise InvalidError(f"k: expected at most {limits.max_k}")
        if count > limits.max_batch:
            raise InvalidError(
                f"{self._field}: expected at most {limits.max_batch} queries a batch"
            )
        if (hits := count * min(query.k, self._snapshot.count)) > limits.max_hits:
            raise InvalidError(
                f"k: a reply holds at most {limits.max_hits} hits; lower `k` or split the batch"
            )
        size = _BYTES_A_HIT + (self._snapshot.bytes_of_attributes if with_attributes else 0)
        self._index.context.reserve_reply(hits * size)
        if query.method not in SCANS:
            self._check_method(query)

    def _check_method(self, query: Query) -> None:
        check_method(query.method, self._config.metric, query.kind)
        if method := getattr(self._config.methods, query.method):
            method.admit(query)
            return
        options = f'"max_distance": {query.band.max_distance}' if query.band else ""
        raise InvalidError(
            f"method: `{query.method}` is not built for this index; "
            f'POST {{"methods": {{"{query.method}": {{{options.replace("inf", "…")}}}}}}} '
            f"to /v1/indexes/{self._index.name}/build"
        )

    def vectors(self) -> tuple[Array, list[int] | None]:
        """The query vectors, and for stored items the row that each query leaves out."""
        if isinstance(self._subjects, np.ndarray):
            return self._index.as_held(self._subjects, self._field), None
        rows = self._snapshot.find(keys_of(self._subjects)).tolist()
        if -1 in rows:
            place = f" row {rows.index(-1)}:" if self._field == "ids" else ""
            raise ItemNotFoundError(
                f"{self._field}:{place} the index {quoted(self._index.name)} has no item "
                f"{quoted(self._subjects[rows.index(-1)])}"
            )
        return self._index.vectors_at(self._snapshot, rows), rows

    def segments(self) -> tuple[list[Segment], Sequence[Mask | None]]:
        """The segments, and for each the rows that qualify."""
        snapshot = self._snapshot
        if not snapshot.parts:
            nothing = np.zeros((0, self._index.dim), np.float32)
            return [Segment(self._config.metric, nothing)], [None]
        return [body.segment for body in snapshot.bodies], self._selection.masks(snapshot)

    def _describe(
        self, hits: Hits, query: Query, with_attributes: WithAttributes
    ) -> list[dict[str, Any]]:
        results = []
        for rows, distances, count, examined, exact, bound in zip(
            *map(np.ndarray.tolist, hits), strict=True
        ):
            found = hits_of(self._snapshot, rows[:count], "distance", distances, with_attributes)
            method = "exact" if exact and query.method == "auto" else query.method
            result = {"hits": found, "exact": exact, "method": method, "examined": examined}
            if query.kind == "furthest":
                result["ratio_bound"] = bound if math.isfinite(bound) else None
            results.append(result)
        return results
