"""Qdrant's engine in this process, with payload indexes, answering a full request."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import qdrant_edge as qdrant

INDEXED = {
    "department": qdrant.PayloadSchemaType.Keyword,
    "stock": qdrant.PayloadSchemaType.Integer,
    "price": qdrant.PayloadSchemaType.Float,
}


@contextmanager
def shard_of(rows: np.ndarray, attributes: Sequence[dict]) -> Iterator[qdrant.EdgeShard]:
    """One segment in memory, with an HNSW graph that exact searches do not use."""
    config = qdrant.EdgeConfig(
        vectors=qdrant.EdgeVectorParams(rows.shape[1], qdrant.Distance.Dot, on_disk=False),
        on_disk_payload=False,
        # At its default threshold, Qdrant would scan for these conditions and never use the graph.
        hnsw_config=qdrant.HnswIndexConfig(m=16, ef_construct=100, full_scan_threshold=10),
        optimizers=qdrant.EdgeOptimizersConfig(default_segment_number=1, indexing_threshold=1),
    )
    with tempfile.TemporaryDirectory() as folder:
        shard = qdrant.EdgeShard.create(folder, config)
        try:
            for name, kind in INDEXED.items():
                shard.update(qdrant.UpdateOperation.create_field_index(name, kind))
            points = list(map(qdrant.Point, range(len(rows)), rows.tolist(), attributes))
            for start in range(0, len(points), 5000):
                shard.update(qdrant.UpdateOperation.upsert_points(points[start : start + 5000]))
            shard.optimize()
            yield shard
        finally:
            shard.close()


def searching(
    shard: qdrant.EdgeShard, bodies: Sequence[dict], negated: bool, **params: object
) -> Callable:
    """Gives the ids of each request's hits. The requests are made ahead, and so are not timed.

    `negated` states the conditions by a double negation. Qdrant then goes through the rows in
    order and checks each in its indexes, and does not start from one index's rows.
    """

    def request(body: dict) -> qdrant.SearchRequest:
        where = body["where"]
        must = [
            qdrant.FieldCondition("department", match=qdrant.MatchAny(where["department"]["in"])),
            qdrant.FieldCondition("stock", range=qdrant.RangeFloat(**where["stock"])),
            qdrant.FieldCondition("price", range=qdrant.RangeFloat(**where["price"])),
        ]
        seen = qdrant.HasIdCondition(set(body["exclude"]))
        allowed = qdrant.Filter(must=must, must_not=[seen])
        return qdrant.SearchRequest(
            qdrant.Query.Nearest(body["vector"].tolist()),
            body["k"],
            filter=qdrant.Filter(must_not=[qdrant.Filter(must_not=[allowed])])
            if negated
            else allowed,
            params=qdrant.SearchParams(**params),
            with_payload=True,
        )

    requests = list(map(request, bodies))
    return lambda: [[point.id for point in shard.search(one)] for one in requests]


def recommending(
    shard: qdrant.EdgeShard, rows: np.ndarray, likes: Sequence[list[int]], k: int
) -> Callable:
    """Gives the ids that are best by their closest example. The examples are left out afterwards,
    which spares Qdrant a filter."""

    def request(like: list[int]) -> qdrant.SearchRequest:
        query = qdrant.Query.RecommendBestScore(qdrant.RecommendQuery(rows[like].tolist(), []))
        return qdrant.SearchRequest(query, k + len(like), params=qdrant.SearchParams(exact=True))

    pairs = [(request(like), set(like)) for like in likes]
    return lambda: [[p.id for p in shard.search(one) if p.id not in own][:k] for one, own in pairs]
