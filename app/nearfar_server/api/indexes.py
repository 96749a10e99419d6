"""Vector indexes and their items."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from nearfar_server.api.access import READS
from nearfar_server.api.fields import Id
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
from nearfar_server.api.jobs import Wait, started, starts_job
from nearfar_server.api.matrices import Vectors
from nearfar_server.api.replies import Json
from nearfar_server.api.resources import CollectionFacts, Count, Ids, add_resource_routes
from nearfar_server.api.routing import AnyCatalog, TheCatalog, new_router
from nearfar_server.api.waiting import run_write
from nearfar_server.catalog import browsing
from nearfar_server.catalog.collection.ids import check_parallel
from nearfar_server.catalog.finding import find_items
from nearfar_server.catalog.resource import Schema
from nearfar_server.catalog.resources.index import Index, IndexConfig, Methods
from nearfar_server.errors import InvalidError


class IndexFacts(CollectionFacts, IndexConfig):
    model_config = ConfigDict(extra="ignore")

    space: Literal["original", "embedded"] = Field(description="Where distances are measured.")
    cluster_bytes: int = Field(description="What its segments take on the workers.")
    unplaced: int = Field(description="Segments for the cluster that no worker holds at present.")


class Items(Vectors, Ids):
    """Parallel lists. An item replaces any with the same id, attributes included."""

    attributes: AttributeRows | None = Field(
        None, examples=[[{"genre": ["Comedy"], "year": 1994}, {"year": 2001}]]
    )


class StoredItems(BaseModel):
    ids: list[Id]
    vectors: list[list[float]]
    attributes: list[dict[str, Any]]
    missing: list[Id]


class IndexUpdate(Vectors, Update):
    """Give `ids` with parallel lists, or `where`. An item with a new vector counts as rewritten."""


class IndexListing(Listing):
    with_vectors: bool = Field(False, examples=[True])
    """Adds the vectors as they are held: on an index with an embedder, the embedded ones."""


class ItemPage(Page):
    vectors: list[list[float]] = Field(
        default_factory=list, description="If asked for.", examples=[[[0.1, 0.2, 0.3]]]
    )


class Find(Schema):
    text: Annotated[str, Field(max_length=200, examples=["toy story"])] = ""
    """A piece of an id or of an attribute's value, in any case."""
    limit: Annotated[int, Field(ge=1, le=1000)] = 10


class FoundItem(BaseModel):
    id: Id
    attributes: dict[str, Any]


class Found(BaseModel):
    items: list[FoundItem]


class Build(Schema):
    methods: Methods | None = Field(None, examples=[{"ordering": {}}])
    """Methods to add or to build with other options; null for a method removes it."""


router = new_router("/v1/indexes", "indexes")


@router.post("/{name}/items", response_model=Count)
def upsert_items(catalog: TheCatalog, name: str, body: Items) -> Json:
    """Add or replace items. Once this replies they are on disk, and the next query sees them."""
    index = catalog.get(Index, name)
    vectors = index.admit(body.rows(index.input_dim))
    return Json({"count": index.append(index.columns_of(body.ids, vectors, body.attributes))})


@router.post("/{name}/items/get", response_model=StoredItems, **READS)
def get_items(catalog: AnyCatalog, name: str, body: Ids) -> Json:
    return Json(browsing.get_items(catalog.get(Index, name), body.ids))


@router.post("/{name}/items/find", response_model=Found, **READS)
def find(catalog: AnyCatalog, name: str, body: Find) -> Json:
    """Look items up by text. This scans, so it is for people and not for a serving path."""
    return Json({"items": find_items(catalog.get(Index, name).snapshot, body.text, body.limit)})


@router.post("/{name}/items/update", response_model=Updated)
def update_items(catalog: TheCatalog, name: str, body: IndexUpdate) -> Json:
    """Change some attributes of items, or their vectors, and keep the rest. All or nothing."""
    index, vectors = catalog.get(Index, name), None
    if body.vectors is not None or body.sparse is not None:
        if body.ids is None:
            raise InvalidError("vectors: give them with `ids`")
        vectors = index.admit(body.rows(index.input_dim))
        check_parallel(body.ids, vectors=vectors)
        vectors = index.as_held(vectors)
    return Json(body.apply(index, vectors))


@router.post("/{name}/items/delete", response_model=Deleted)
def delete_items(catalog: TheCatalog, name: str, body: Deletion) -> Json:
    """Delete the items with these ids, or those that meet a condition."""
    return Json(body.apply(catalog.get(Index, name)))


@router.post("/{name}/items/list", response_model=ItemPage, **READS)
def list_items(catalog: AnyCatalog, name: str, body: IndexListing) -> Json:
    """Page through the items by id. Each that lasts throughout comes exactly once."""
    return Json(body.page(catalog.get(Index, name), body.with_vectors))


@router.post("/{name}/build", **starts_job())
async def build_index(catalog: TheCatalog, name: str, body: Build, wait: Wait = 0) -> Json:
    """Build now what would be built in the background. Queries and writes go on meanwhile."""
    job = await run_write(catalog, catalog.start_build, catalog.get(Index, name), body.methods)
    return await started(catalog, job, wait)


add_count_and_export(router, Index)
add_resource_routes(router, Index, IndexFacts)
