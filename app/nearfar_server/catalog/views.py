"""One request's view of an index: its rows at one moment, and where they are searched."""

import math
from functools import partial

import numpy as np

from nearfar_engine import Query, Segment
from nearfar_server.catalog.attributes.hits import WithAttributes
from nearfar_server.catalog.resources.index import Index
from nearfar_server.errors import InvalidError

_COST_OF_A_HIT, COST_OF_A_PARSED_BYTE = 5_000.0, 200.0
"""Python's work for each hit, in the engine's units."""
_BYTES_A_HIT = 400


class IndexView:
    def __init__(self, index: Index) -> None:
        self.index, self.snapshot = index, index.snapshot
        self.segments = [body.segment for body in self.snapshot.bodies] or [
            Segment(index.config.metric, np.zeros((0, index.dim), np.float32))
        ]
        self.pool, self.visit = index.context.pool, None
        if index.config.placement == "cluster":
            cluster, remotes = index.cluster, [body.remote for body in self.snapshot.bodies]
            self.pool, self.visit = cluster.pool, partial(cluster.ask, remotes=remotes or [None])

    def search_cost(self, query: Query, with_attributes: WithAttributes) -> float:
        """About how many bytes one query reads. Waiting for a cluster counts as infinite."""
        if self.visit:
            return math.inf
        cost = query.k * _COST_OF_A_HIT
        if not isinstance(with_attributes, bool):  # Each hit's attributes are then parsed.
            size = self.snapshot.bytes_of_attributes + sum(map(len, with_attributes))
            cost += query.k * size * COST_OF_A_PARSED_BYTE
        for segment in self.segments:
            cost += segment.cost(query)
        return cost

    def check_k(self, k: int) -> None:
        if k > (most := self.index.context.settings.max_k):
            raise InvalidError(f"k: expected at most {most}")

    def check_batch(self, count: int, field: str) -> None:
        if count > (most := self.index.context.settings.max_batch):
            raise InvalidError(f"{field}: expected at most {most} queries a batch")

    def bytes_a_hit(self, with_attributes: WithAttributes) -> int:
        return _BYTES_A_HIT + (self.snapshot.bytes_of_attributes if with_attributes else 0)

    def check_reply(self, hits: int, size: int) -> None:
        if hits > (most := self.index.context.settings.max_hits):
            raise InvalidError(
                f"k: a reply holds at most {most} hits; lower `k` or split the batch"
            )
        self.index.context.reserve_reply(size)
