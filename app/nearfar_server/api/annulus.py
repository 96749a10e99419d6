"""Annulus queries, and the profile that helps to choose their band."""

from typing import Annotated

from pydantic import BaseModel, Field, FiniteFloat

from nearfar_engine import Query
from nearfar_engine.searching import Deadline, Order
from nearfar_server.api.access import READS
from nearfar_server.api.queries import Batch, Options, Result, Results, Single, answer, band_between
from nearfar_server.api.replies import Json
from nearfar_server.api.routing import AnyCatalog, new_router
from nearfar_server.api.selecting import Warned
from nearfar_server.api.waiting import run_large_query
from nearfar_server.catalog.resources.index import Index
from nearfar_server.errors import InvalidError


class AnnulusOptions(Options):
    min_distance: FiniteFloat | None = Field(None, examples=[0.2])
    """The lower bound of the band, inclusive. Without it, the band has no lower bound."""
    max_distance: FiniteFloat | None = Field(None, examples=[0.9])
    """The upper bound of the band, inclusive. Without it, the band has no upper bound."""
    r: Annotated[FiniteFloat, Field(gt=0)] | None = Field(None, examples=[None])
    """The radius of the band [r/w, r·w]. Give `r` and `w` instead of the two bounds."""
    w: Annotated[FiniteFloat, Field(ge=1)] | None = Field(None, examples=[None])
    """The width factor of the band [r/w, r·w]. It requires `r`."""
    c: Annotated[FiniteFloat, Field(ge=1)] = 1.0
    """Widens the band by this factor at both ends. The query is answered on the wider band."""
    order: Order = "nearest"
    """Which k items of the band to return: the `nearest`, the `furthest`, `any` (the first found,
    which is fastest), or `diverse` ones that are also far from one another."""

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
    """An annulus query. Give one of `vector`, `id` and `sparse`, and a band of distances."""


class AnnulusBatch(AnnulusOptions, Batch):
    """Annulus queries with one band for all. Give one of `vectors`, `ids` and `sparse`."""


class ProfileQuery(Single):
    """The point to measure distances from. Give one of `vector`, `id` and `sparse`."""

    bins: Annotated[int, Field(ge=1, le=1000)] = 50
    """The number of bins in the histogram."""


class Histogram(BaseModel):
    """A histogram of distances. Both lists are empty if no item qualifies."""

    edges: list[float] = Field(
        description="The `bins` + 1 evenly spaced edges, from the smallest distance to the largest."
    )
    counts: list[int] = Field(
        description="The number of items from each edge up to the next. The last bin includes its "
        "upper edge."
    )


class Profile(Warned):
    """The distribution of the distances from one point to all items that qualify."""

    count: int = Field(description="The number of items whose distance was measured.")
    quantiles: dict[str, float] = Field(
        description="For each share of the items, from 0 to 1, the distance within which it lies.",
        examples=[{"0": 0.1, "0.01": 0.4, "0.5": 0.9, "1": 1.3}],
    )
    ranks: dict[str, float] = Field(
        description="The distance of the 1st, 5th, 10th… nearest item, keyed by that rank."
    )
    histogram: Histogram = Field(description="A histogram of the distances.")


router = new_router("/v1/indexes/{name}", "queries")


@router.post("/annulus", response_model=Result, **READS)
async def annulus(catalog: AnyCatalog, name: str, body: AnnulusQuery) -> Json:
    """Find items whose distance lies in a band: similar, but not too similar.

    Fewer than k hits means that no more items qualify, unless the method is `lsh`. Use `/profile`
    to choose the band.
    """
    return await answer(catalog, name, body, body.annulus())


@router.post("/annulus/batch", response_model=Results, **READS)
async def annulus_batch(catalog: AnyCatalog, name: str, body: AnnulusBatch) -> Json:
    """Run many annulus queries with the same band and options, which is faster than one by one."""
    return await answer(catalog, name, body, body.annulus())


@router.post("/profile", response_model=Profile, **READS)
async def profile(catalog: AnyCatalog, name: str, body: ProfileQuery) -> Json:
    """Get the distribution of the distances from a vector or an item, to help choose a band."""
    index = catalog.get(Index, name)

    def work(deadline: Deadline) -> Json:
        search = body.search(index)
        return Json(search.profile(body.bins, deadline) | search.warnings())

    return await run_large_query(index, work)
