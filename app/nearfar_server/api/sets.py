"""Set collections and their items."""

from functools import partial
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
from nearfar_server.api.jobs import Wait, started, starts_job
from nearfar_server.api.replies import Json
from nearfar_server.api.resources import CollectionFacts, Count, Ids, add_resource_routes
from nearfar_server.api.routing import AnyCatalog, TheCatalog, new_router
from nearfar_server.api.waiting import run_large_query, run_queued, run_write
from nearfar_server.catalog import browsing
from nearfar_server.catalog.collection.upserts import upsert
from nearfar_server.catalog.resources.sets.collection import (
    RetentionConfig,
    SetCollection,
    SetsConfig,
)


class SetsFacts(CollectionFacts, SetsConfig):
    """A set collection's configuration and state."""

    model_config = ConfigDict(extra="ignore")


class SetItems(Ids):
    """Items to write, as parallel lists: `ids`, `sets` or `texts`, and any `attributes`."""

    sets: Rows[Rows[Id]] | None = Field(None, examples=[[["milk", "tea", 7], ["milk", "tea"]]])
    """For each id, a list of tokens, which are strings or integers. A repeated token counts
    once."""
    texts: Rows[str] | None = Field(None, examples=[None])
    """Instead of `sets`, a text for each id. The collection must have a tokenizer."""
    attributes: AttributeRows | None = Field(None, examples=[[{"shop": "Oslo"}, None]])
    """For each id, an object that replaces all of the item's attributes. With null, or without this
    field, an existing item keeps those that it has."""


class SetIds(Ids):
    """A request for some items of a set collection."""

    with_times: bool = Field(False, examples=[True])
    """Whether to return the `times` of the tokens too."""


class SetsBuild(RetentionConfig):
    """New limits on the tokens that a set keeps. They take effect as the job begins. Null removes a
    limit, and one that is not named stays. Tokens that are gone never come back."""


_TIMES: Any = Field(
    default_factory=list,
    description="The time of each token, in seconds since 1970. Present only with `with_times`.",
    examples=[[[1709294400.0]]],
)


class StoredSets(BaseModel):
    """The items that were found, as parallel lists."""

    ids: list[Id] = Field(description="The ids that were found.")
    sets: list[list[Id]] = Field(description="The distinct tokens of each item, oldest first.")
    times: list[list[float]] = _TIMES
    texts: list[str | None] = Field(
        description="The text of each item, or null if it was written as a set."
    )
    attributes: list[dict[str, Any]] = Field(
        description="The attributes of each item, or `{}` if it has none.", examples=[[{}]]
    )
    missing: list[Id] = Field(description="The requested ids that do not exist.")


class SetListing(Listing):
    """A request for one page of the items of a set collection."""

    with_sets: bool = Field(False, examples=[True])
    """Whether to return `sets` and `texts` too."""
    with_times: bool = Field(False, examples=[True])
    """Whether to return `sets`, `texts` and the `times` of the tokens too."""


class SetPage(Page):
    """One page of the items of a set collection, as parallel lists."""

    sets: list[list[Id]] = Field(
        default_factory=list,
        description="The distinct tokens of each item, oldest first. Present only with "
        "`with_sets`.",
        examples=[[["tea"]]],
    )
    times: list[list[float]] = _TIMES
    texts: list[str | None] = Field(
        default_factory=list,
        description="The text of each item, or null if it was written as a set. Present only with "
        "`with_sets`.",
        examples=[[None]],
    )


router = new_router("/v1/sets", "sets")


@router.post("/{name}/items", response_model=Count)
def upsert_sets(catalog: TheCatalog, name: str, body: SetItems) -> Json:
    """Add sets or texts, or replace those with the same ids. Attributes are kept unless given.

    The write is atomic. When the reply comes it is on disk, and the next query sees it.
    """
    sets, field = catalog.get(SetCollection, name), one_of(body, "sets", "texts")
    columns = sets.columns_of(body.ids, getattr(body, field), field, body.attributes)
    return Json({"count": upsert(sets, columns)})


@router.post("/{name}/items/get", response_model=StoredSets, **READS)
async def get_sets(catalog: AnyCatalog, name: str, body: SetIds) -> Json:
    """Get the tokens, texts and attributes of items by id. Unknown ids are listed in `missing`."""
    sets = catalog.get(SetCollection, name)
    get = partial(browsing.get_items, sets, body.ids, body.with_times)
    return await run_large_query(sets, lambda _: Json(get()))


@router.post("/{name}/items/update", response_model=Updated)
async def update_sets(catalog: TheCatalog, name: str, body: Update) -> Json:
    """Atomically change some attributes of existing items, and keep the rest."""
    return Json(await run_queued(catalog, partial(body.submit, catalog.get(SetCollection, name))))


@router.post("/{name}/items/delete", response_model=Deleted)
async def delete_sets(catalog: TheCatalog, name: str, body: Deletion) -> Json:
    """Delete the items with these ids, or those that meet a condition."""
    return Json(await run_queued(catalog, partial(body.submit, catalog.get(SetCollection, name))))


@router.post("/{name}/items/list", response_model=SetPage, **READS)
async def list_set_items(catalog: AnyCatalog, name: str, body: SetListing) -> Json:
    """List the items page by page, ordered by id.

    An item that exists and meets `where` from the first page to the last is returned exactly once,
    whatever is written meanwhile.
    """
    return await body.page(catalog.get(SetCollection, name), body.with_sets, body.with_times)


@router.post("/{name}/build", **starts_job())
async def build_sets(catalog: TheCatalog, name: str, body: SetsBuild, wait: Wait = 0) -> Json:
    """Start a job that builds the search structures now, and erases deleted data from the disk.

    Both also happen in the background. Queries and writes continue meanwhile.
    """
    job = await run_write(catalog, catalog.start_build, catalog.get(SetCollection, name), body)
    return await started(catalog, job, wait)


add_count_and_export(router, SetCollection)
add_resource_routes(router, SetCollection, SetsFacts)
