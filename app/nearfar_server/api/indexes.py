"""Vector indexes and their items."""

from concurrent.futures import Future
from functools import partial
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from nearfar_engine.searching import Deadline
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
from nearfar_server.api.replies import Json, LargeJson
from nearfar_server.api.resources import CollectionFacts, Count, Ids, add_resource_routes
from nearfar_server.api.routing import AnyCatalog, TheCatalog, new_router
from nearfar_server.api.waiting import run_large_query, run_queued, run_write
from nearfar_server.catalog import browsing
from nearfar_server.catalog.collection.ids import check_parallel
from nearfar_server.catalog.collection.upserts import upsert
from nearfar_server.catalog.finding import find_items
from nearfar_server.catalog.resource import Schema
from nearfar_server.catalog.resources.index import Index, IndexConfig, Methods
from nearfar_server.errors import InvalidError


class IndexFacts(CollectionFacts, IndexConfig):
    """An index's configuration and state."""

    model_config = ConfigDict(extra="ignore")

    space: Literal["original", "embedded"] = Field(
        description="`embedded` if the index has an embedder, so that distances are those between "
        "embedded vectors. Otherwise `original`."
    )
    cluster_bytes: int = Field(
        description="The memory that its segments take on the workers of a Dask cluster, in bytes."
    )
    unplaced: int = Field(
        description="The number of segments that belong on the cluster, but that no worker "
        "currently holds."
    )


class Items(Vectors, Ids):
    """Items to write, as parallel lists: `ids`, `vectors` or `sparse`, and any `attributes`."""

    attributes: AttributeRows | None = Field(
        None, examples=[[{"genre": ["Comedy"], "year": 1994}, {"year": 2001}]]
    )
    """For each id, an object that replaces all of the item's attributes. With null, or without this
    field, an existing item keeps those that it has."""


class StoredItems(BaseModel):
    """The items that were found, as parallel lists."""

    ids: list[Id] = Field(description="The ids that were found.")
    vectors: list[list[float]] = Field(
        description="The vector of each item. An index with an embedder returns the embedded "
        "vectors."
    )
    attributes: list[dict[str, Any]] = Field(
        description="The attributes of each item, or `{}` if it has none."
    )
    missing: list[Id] = Field(description="The requested ids that do not exist.")


class IndexUpdate(Vectors, Update):
    """Changes to the items of an index. Give `ids` with parallel lists, or `where`.

    New `vectors` require `ids`. An item with a new vector counts as written last when ties are
    broken.
    """

    def submit_to(self, index: Index) -> Future[dict[str, Any]]:
        if self.vectors is None and self.sparse is None:
            return self.submit(index)
        if self.ids is None:
            raise InvalidError("vectors: new vectors need `ids`, and cannot be set by `where`")
        vectors = index.admit(self.rows(index.input_dim))
        check_parallel(self.ids, vectors=vectors)
        return self.submit(index, index.as_held(vectors))


class IndexListing(Listing):
    """A request for one page of the items of an index."""

    with_vectors: bool = Field(False, examples=[True])
    """Whether to return the vectors too. An index with an embedder returns the embedded ones."""


class ItemPage(Page):
    """One page of the items of an index, as parallel lists."""

    vectors: list[list[float]] = Field(
        default_factory=list,
        description="The vector of each item. Present only if the request had `with_vectors`.",
        examples=[[[0.1, 0.2, 0.3]]],
    )


class Find(Schema):
    """A text to look for in ids and attributes."""

    text: Annotated[str, Field(max_length=200, examples=["toy story"])] = ""
    """A substring of an id or of an attribute's value. Case is ignored."""
    limit: Annotated[int, Field(ge=1, le=1000)] = 10
    """The maximum number of items to return."""


class FoundItem(BaseModel):
    """An item that contains the text."""

    id: Id = Field(description="The item's id.")
    attributes: dict[str, Any] = Field(description="All of the item's attributes.")


class Found(BaseModel):
    """The items that contain the text."""

    items: list[FoundItem] = Field(
        description="The matching items. One whose id equals the text comes first."
    )


class Build(Schema):
    """The changes that a build makes to the methods of an index."""

    methods: Methods | None = Field(None, examples=[{"ordering": {}}])
    """Methods to add, or to rebuild with new options. Null instead of the options removes a method,
    and methods that are not named stay. The change takes effect only if the job succeeds."""


router = new_router("/v1/indexes", "indexes")


@router.post("/{name}/items", response_model=Count)
def upsert_items(catalog: TheCatalog, name: str, body: Items) -> Json:
    """Add items, or replace those with the same ids. Attributes are kept unless they are given.

    The write is atomic. When the reply comes it is on disk, and the next query sees it.
    """
    index = catalog.get(Index, name)
    vectors = index.admit(body.rows(index.input_dim))
    return Json({"count": upsert(index, index.columns_of(body.ids, vectors, body.attributes))})


@router.post("/{name}/items/get", response_model=StoredItems, **READS)
async def get_items(catalog: AnyCatalog, name: str, body: Ids) -> Json:
    """Get the vectors and attributes of items by id. Unknown ids are listed in `missing`."""
    index = catalog.get(Index, name)
    return await run_large_query(index, lambda _: LargeJson(browsing.get_items(index, body.ids)))


@router.post("/{name}/items/find", response_model=Found, **READS)
async def find(catalog: AnyCatalog, name: str, body: Find) -> Json:
    """Find items that contain a text in their id or attributes.

    This scans the items, so use it for browsing and not for serving.
    """
    index = catalog.get(Index, name)

    def work(_deadline: Deadline) -> Json:
        return Json({"items": find_items(index.snapshot, body.text, body.limit)})

    return await run_large_query(index, work)


@router.post("/{name}/items/update", response_model=Updated)
async def update_items(catalog: TheCatalog, name: str, body: IndexUpdate) -> Json:
    """Atomically change some attributes of existing items, or their vectors, and keep the rest."""
    index = catalog.get(Index, name)
    may_embed = bool(index.needs) and not (body.vectors is None and body.sparse is None)
    return Json(await run_queued(catalog, partial(body.submit_to, index), may_embed))


@router.post("/{name}/items/delete", response_model=Deleted)
async def delete_items(catalog: TheCatalog, name: str, body: Deletion) -> Json:
    """Delete the items with these ids, or those that meet a condition."""
    return Json(await run_queued(catalog, partial(body.submit, catalog.get(Index, name))))


@router.post("/{name}/items/list", response_model=ItemPage, **READS)
async def list_items(catalog: AnyCatalog, name: str, body: IndexListing) -> Json:
    """List the items page by page, ordered by id.

    An item that exists and meets `where` from the first page to the last is returned exactly once,
    whatever is written meanwhile.
    """
    return await body.page(catalog.get(Index, name), body.with_vectors)


@router.post("/{name}/build", **starts_job())
async def build_index(catalog: TheCatalog, name: str, body: Build, wait: Wait = 0) -> Json:
    """Start a job that builds the search structures now, and optionally adds or removes methods.

    Builds also run in the background, so this is mostly useful after a bulk upload. Queries and
    writes continue meanwhile. The job also erases deleted items from the disk.
    """
    job = await run_write(catalog, catalog.start_build, catalog.get(Index, name), body.methods)
    return await started(catalog, job, wait)


add_count_and_export(router, Index)
add_resource_routes(router, Index, IndexFacts)
