"""Furthest and nearest neighbours."""

from nearfar_server.api.access import READS
from nearfar_server.api.queries import (
    BatchQuery,
    FurthestResult,
    FurthestResults,
    Result,
    Results,
    SingleQuery,
    answer,
)
from nearfar_server.api.replies import Json
from nearfar_server.api.routing import AnyCatalog, new_router

router = new_router("/v1/indexes/{name}", "queries")


@router.post("/furthest", response_model=FurthestResult, **READS)
async def furthest(catalog: AnyCatalog, name: str, body: SingleQuery) -> Json:
    """Find the k items furthest from a vector or a stored item, furthest first."""
    return await answer(catalog, name, body, body.query("furthest"))


@router.post("/nearest", response_model=Result, **READS)
async def nearest(catalog: AnyCatalog, name: str, body: SingleQuery) -> Json:
    """Find the k items nearest to a vector or a stored item, nearest first."""
    return await answer(catalog, name, body, body.query("nearest"))


@router.post("/furthest/batch", response_model=FurthestResults, **READS)
async def furthest_batch(catalog: AnyCatalog, name: str, body: BatchQuery) -> Json:
    """Run many furthest-neighbour queries with the same options, which is faster than one by
    one."""
    return await answer(catalog, name, body, body.query("furthest"))


@router.post("/nearest/batch", response_model=Results, **READS)
async def nearest_batch(catalog: AnyCatalog, name: str, body: BatchQuery) -> Json:
    """Run many nearest-neighbour queries with the same options, which is faster than one by one."""
    return await answer(catalog, name, body, body.query("nearest"))
