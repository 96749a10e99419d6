"""Set collections and their items."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from nearfar_server.api.access import READS
from nearfar_server.api.fields import Id, Rows, one_of
from nearfar_server.api.items import (
    AttributeRows,
    Deleted,
    Deletion,
    Listing,
    Page,
    Update,
    Updated,
    add_count_and_export,
)
from nearfar_server.api.replies import Json
from nearfar_server.api.resources import CollectionFacts, Count, Ids, add_resource_routes
from nearfar_server.api.routing import AnyCatalog, TheCatalog, new_router
from nearfar_server.catalog import browsing
from nearfar_server.catalog.resources.sets import SetCollection, SetsConfig


class SetsFacts(CollectionFacts, SetsConfig):
    model_config = ConfigDict(extra="ignore")


class SetItems(Ids):
    """Parallel lists: `ids`, and `sets` or `texts`. An item replaces any with the same id."""

    sets: Rows[Rows[Id]] | None = Field(None, examples=[[["milk", "tea", 7], ["milk", "tea"]]])
    texts: Rows[str] | None = Field(None, examples=[None])
    attributes: AttributeRows | None = Field(None, examples=[[{"shop": "Oslo"}, None]])
    """Any JSON object for each item."""


class StoredSets(BaseModel):
    ids: list[Id]
    sets: list[list[Id]]
    texts: list[str | None] = Field(description="Null for an item that was sent as a set.")
    attributes: list[dict[str, Any]] = Field(
        description="Empty for an item that has none.", examples=[[{}]]
    )
    missing: list[Id]


class SetListing(Listing):
    with_sets: bool = Field(False, examples=[True])
    """Adds `sets` and `texts`, as `/items/get` gives them."""


class SetPage(Page):
    sets: list[list[Id]] = Field(
        default_factory=list, description="If asked for.", examples=[[["tea"]]]
    )
    texts: list[str | None] = Field(
        default_factory=list, description="If asked for.", examples=[[None]]
    )


router = new_router("/v1/sets", "sets")


@router.post("/{name}/items", response_model=Count)
def upsert_sets(catalog: TheCatalog, name: str, body: SetItems) -> Json:
    sets, field = catalog.get(SetCollection, name), one_of(body, "sets", "texts")
    columns = sets.columns_of(body.ids, getattr(body, field), field, body.attributes)
    return Json({"count": sets.append(columns)})


@router.post("/{name}/items/get", response_model=StoredSets, **READS)
def get_sets(catalog: AnyCatalog, name: str, body: Ids) -> Json:
    return Json(browsing.get_items(catalog.get(SetCollection, name), body.ids))


@router.post("/{name}/items/update", response_model=Updated)
def update_sets(catalog: TheCatalog, name: str, body: Update) -> Json:
    """Change some attributes of items, and keep the rest. All or nothing."""
    return Json(body.apply(catalog.get(SetCollection, name)))


@router.post("/{name}/items/delete", response_model=Deleted)
def delete_sets(catalog: TheCatalog, name: str, body: Deletion) -> Json:
    """Delete the items with these ids, or those that meet a condition."""
    return Json(body.apply(catalog.get(SetCollection, name)))


@router.post("/{name}/items/list", response_model=SetPage, **READS)
def list_set_items(catalog: AnyCatalog, name: str, body: SetListing) -> Json:
    """Page through the items by id. Each that lasts throughout comes exactly once."""
    return Json(body.page(catalog.get(SetCollection, name), body.with_sets))


add_count_and_export(router, SetCollection)
add_resource_routes(router, SetCollection, SetsFacts)
