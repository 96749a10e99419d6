"""Annulus queries, and the profile that helps to choose their band."""

import math
from typing import Annotated

from pydantic import BaseModel, Field, FiniteFloat

from nearfar_engine import Query
from nearfar_engine.vectors import Order
from nearfar_server.api.access import READS
from nearfar_server.api.queries import Batch, Options, Result, Results, Single, answer, band_between
from nearfar_server.api.replies import Json
from nearfar_server.api.routing import AnyCatalog, new_router
from nearfar_server.api.selecting import Warned
from nearfar_server.api.waiting import run_query, run_read
from nearfar_server.catalog.resources.index import Index
from nearfar_server.errors import InvalidError


class AnnulusOptions(Options):
    min_distance: FiniteFloat | None = Field(None, examples=[0.2])
    max_distance: FiniteFloat | None = Field(None, examples=[0.9])
    r: Annotated[FiniteFloat, Field(gt=0)] | None = Field(None, examples=[None])
    """With `w`, gives the band as [r/w, r·w]."""
    w: Annotated[FiniteFloat, Field(ge=1)] | None = Field(None, examples=[None])
    c: Annotated[FiniteFloat, Field(ge=1)] = 1.0
    """Widens the band by this factor at both ends."""
    order: Order = "nearest"
    """The closest or the furthest in the band, the first found, or hits that are far apart."""

    def annulus(self) -> Query:
        low, high, r, w = self.min_distance, self.max_distance, self.r, self.w
        if ((low, high) == (None, None)) == ((r, w) == (None, None)):
            raise InvalidError(
                "give the band in one way: as `min_distance`, `max_distance` or both, "
                "or as `r` and `w`"
            )
        if (r is None) != (w is None):
            raise InvalidError("give `r` and `w` together, for the band [r/w, r·w]")
        if r and w:
            low, high = r / w, r * w
        return self.query(self.order, band_between(low, high, self.c))


class AnnulusQuery(AnnulusOptions, Single):
    """Give `vector` or `id`, and a band. Its bounds are inclusive."""


class AnnulusBatch(AnnulusOptions, Batch):
    """Give `vectors` or `ids`, and one band for all."""


class ProfileQuery(Single):
    bins: Annotated[int, Field(ge=1, le=1000)] = 50


class Histogram(BaseModel):
    edges: list[float]
    counts: list[int] = Field(description="From one edge up to the next; the last is inclusive.")


class Profile(Warned):
    count: int
    quantiles: dict[str, float] = Field(examples=[{"0": 0.1, "0.01": 0.4, "0.5": 0.9, "1": 1.3}])
    ranks: dict[str, float] = Field(description="The distance of the 1st, 5th, 10th… nearest item.")
    histogram: Histogram


router = new_router("/v1/indexes/{name}", "queries")


@router.post("/annulus", response_model=Result, **READS)
async def annulus(catalog: AnyCatalog, name: str, body: AnnulusQuery) -> Json:
    """Items that are similar, but not too similar.

    Fewer than k means that no more exist, unless the method is `lsh`.
    """
    return await answer(catalog, name, body, body.annulus())


@router.post("/annulus/batch", response_model=Results, **READS)
async def annulus_batch(catalog: AnyCatalog, name: str, body: AnnulusBatch) -> Json:
    return await answer(catalog, name, body, body.annulus())


@router.post("/profile", response_model=Profile, **READS)
async def profile(catalog: AnyCatalog, name: str, body: ProfileQuery) -> Json:
    """How the distances from a vector or an item to all items are spread."""
    index = catalog.get(Index, name)
    search = await run_read(body.search, index)
    return await run_query(
        search.pool, index, math.inf, lambda _: Json(search.profile(body.bins) | search.warnings())
    )
