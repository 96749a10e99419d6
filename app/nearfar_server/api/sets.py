"""Set collections, their items, and search among them."""

import math
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from nearfar_engine.sets import Measure, rule_of
from nearfar_server.api.access import READS
from nearfar_server.api.fields import Id, Rows, one_of
from nearfar_server.api.replies import Json
from nearfar_server.api.resources import CollectionFacts, Count, Deleted, Ids, add_resource_routes
from nearfar_server.api.routing import TheCatalog, new_router
from nearfar_server.api.waiting import run_query
from nearfar_server.catalog.resource import Schema
from nearfar_server.catalog.resources.sets import SetCollection, SetsConfig


class SetsFacts(CollectionFacts, SetsConfig):
    model_config = ConfigDict(extra="ignore")


class SetItems(Ids):
    """Parallel lists: `ids`, and `sets` or `texts`. An item replaces any with the same id."""

    sets: Rows[Rows[Id]] | None = Field(None, examples=[[["milk", "tea", 7], ["milk", "tea"]]])
    texts: Rows[str] | None = Field(None, examples=[None])


class StoredSets(BaseModel):
    ids: list[Id]
    sets: list[list[Id]]
    texts: list[str | None] = Field(description="Null for an item that was sent as a set.")
    missing: list[Id]


class Threshold(Schema):
    threshold: Annotated[float, Field(gt=0, le=1, examples=[0.5])]
    """The least similarity, taken as the decimal that was written."""
    max_similarity: Annotated[float, Field(gt=0, le=1)] | None = None
    measure: Measure = "jaccard"


class SetQuery(Threshold):
    """Give `set`, `text`, or the `id` of an item, which is then left out."""

    set: Rows[Id] | None = Field(None, examples=[["milk", "tea"]])
    text: str | None = Field(None, examples=[None])
    id: Id | None = Field(None, examples=[None])
    k: Annotated[int, Field(ge=1)] = 10


class Match(BaseModel):
    id: Id
    similarity: float


class Matches(BaseModel):
    hits: list[Match]


router = new_router("/v1/sets", "sets")


@router.post("/{name}/search", response_model=Matches, **READS)
async def search_sets(catalog: TheCatalog, name: str, body: SetQuery) -> Json:
    """The k most similar sets that reach the threshold. Always exact."""
    sets, field = catalog.get(SetCollection, name), one_of(body, "set", "text", "id")
    rule = rule_of(body.measure, body.threshold, body.max_similarity or 1.0)
    hits = await run_query(
        catalog.pool,
        sets,
        math.inf,
        lambda _: sets.search(field, getattr(body, field), rule, body.k),
    )
    return Json({"hits": hits})


@router.post("/{name}/items", response_model=Count)
def upsert_sets(catalog: TheCatalog, name: str, body: SetItems) -> Json:
    sets, field = catalog.get(SetCollection, name), one_of(body, "sets", "texts")
    return Json({"count": sets.append(sets.columns_of(body.ids, getattr(body, field), field))})


@router.post("/{name}/items/get", response_model=StoredSets, **READS)
def get_sets(catalog: TheCatalog, name: str, body: Ids) -> Json:
    return Json(catalog.get(SetCollection, name).get(body.ids))


@router.post("/{name}/items/delete", response_model=Deleted)
def delete_sets(catalog: TheCatalog, name: str, body: Ids) -> Json:
    return Json({"deleted": catalog.get(SetCollection, name).remove(body.ids)})


add_resource_routes(router, SetCollection, SetsFacts)
