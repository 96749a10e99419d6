"""One request's view of a collection: its rows at one moment, and where they are searched."""

import json
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from nearfar_engine import Query, Segment
from nearfar_engine.arrays import Longs
from nearfar_engine.searching import METHODS, check_method
from nearfar_server.catalog.attributes.hits import WithAttributes
from nearfar_server.catalog.collection.base import Collection
from nearfar_server.catalog.collection.ids import Id, keys_of
from nearfar_server.catalog.resources.index import Index
from nearfar_server.errors import InvalidError, ItemNotFoundError, quoted

_COST_OF_A_HIT, _COST_OF_A_PARSED_BYTE = 5_000.0, 200.0
"""Python's work for each hit, in the engine's units."""
_BYTES_PER_HIT = 400


class View:
    def __init__(self, collection: Collection[Any, Any]) -> None:
        self._collection, self.snapshot = collection, collection.snapshot
        self._limits = collection.context.settings

    def subject_rows(self, ids: Sequence[Id], field: str) -> Longs:
        """The rows of the items to search from, all of which must be held."""
        rows = self.snapshot.find(keys_of(ids))
        if len(rows) and rows[at := int(rows.argmin())] < 0:
            place, holder = f" row {at}:" if field == "ids" else "", self._collection
            raise ItemNotFoundError(
                f"{field}:{place} the {holder.noun} {quoted(holder.name)} has no item "
                f"{quoted(ids[at])}"
            )
        return rows

    def check_search(self, count: int, field: str, k: int, with_attributes: WithAttributes) -> None:
        """That `count` queries with k hits each are within the limits."""
        self.check_k(k)
        self.check_batch(count, field)
        hits = count * min(k, self.snapshot.count)
        self.check_reply(hits, hits * self.bytes_per_hit(with_attributes))

    def check_k(self, k: int) -> None:
        if k > (most := self._limits.max_k):
            raise InvalidError(f"k: expected at most {most}")

    def check_batch(self, count: int, field: str) -> None:
        if count > (most := self._limits.max_batch):
            raise InvalidError(f"{field}: expected at most {most} queries per batch")

    def bytes_per_hit(self, with_attributes: WithAttributes) -> int:
        return _BYTES_PER_HIT + (self.snapshot.bytes_of_attributes if with_attributes else 0)

    def check_reply(self, hits: int, size: int) -> None:
        if hits > (most := self._limits.max_hits):
            raise InvalidError(
                f"k: a reply holds at most {most} hits; lower `k` or split the batch"
            )
        self._collection.context.reserve_reply(size)


class IndexView(View):
    def __init__(self, index: Index) -> None:
        super().__init__(index)
        self.index = index
        self.segments = [body.segment for body in self.snapshot.bodies] or [
            Segment(index.config.metric, np.zeros((0, index.dim), np.float32))
        ]
        self.pool, self.visit = index.context.pool, None
        if index.config.placement == "cluster":
            cluster, remotes = index.cluster, [body.remote for body in self.snapshot.bodies]
            self.pool, self.visit = cluster.pool, partial(cluster.ask, remotes=remotes or [None])

    def check_method(self, query: Query) -> None:
        """That the index has the query's method, with options that can serve it."""
        if not query.has_named_method:
            return
        check_method(query.method, self.index.config.metric, query)
        if method := getattr(self.index.config.methods, query.method):
            method.admit(query)
            return
        options = json.dumps(METHODS[query.method].options_for(query)).replace("Infinity", "…")
        raise InvalidError(
            f"method: `{query.method}` is not built for this index; "
            f'POST {{"methods": {{"{query.method}": {options}}}}} '
            f"to /v1/indexes/{self.index.name}/build"
        )

    def search_cost(
        self, query: Query, with_attributes: WithAttributes, is_filtered: bool
    ) -> float:
        """About how many bytes one query reads. Waiting for a cluster counts as infinite."""
        if self.visit:
            return math.inf
        cost = query.k * _COST_OF_A_HIT
        if not isinstance(with_attributes, bool):  # Each hit's attributes are then parsed.
            size = self.snapshot.bytes_of_attributes + sum(map(len, with_attributes))
            cost += query.k * size * _COST_OF_A_PARSED_BYTE
        for segment in self.segments:
            cost += segment.cost(query, is_filtered)
        return cost
