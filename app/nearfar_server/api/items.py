"""What indexes and set collections share: updating, deleting, listing, counting and exporting."""

from concurrent.futures import Future
from typing import Annotated, Any, cast

from fastapi import APIRouter
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, Field, FiniteFloat

from nearfar_engine.arrays import Floats
from nearfar_engine.searching import Deadline
from nearfar_server.api.access import READS
from nearfar_server.api.fields import Id, Integer, Limit, Rows, expected, one_of
from nearfar_server.api.problems import CHOICE
from nearfar_server.api.replies import Download, Json, LargeJson
from nearfar_server.api.routing import AnyCatalog, TheCatalog
from nearfar_server.api.selecting import Conditional, Scalar, Warned, Where
from nearfar_server.api.waiting import run_large_query
from nearfar_server.catalog.attributes.changes import Change, Changes
from nearfar_server.catalog.attributes.deletions import delete_by_id, delete_where
from nearfar_server.catalog.attributes.updates import update_by_id, update_where
from nearfar_server.catalog.browsing import count_items, list_items
from nearfar_server.catalog.collection.ids import check_parallel
from nearfar_server.catalog.exporting import ExportFormat, export_items
from nearfar_server.catalog.resources.index import Index
from nearfar_server.catalog.resources.sets.collection import SetCollection
from nearfar_server.errors import InvalidError
from nearfar_server.files.exports import MEDIA_TYPES

AttributeRows = Rows[dict[str, Any] | None]
Number = Annotated[Integer | FiniteFloat, expected("a finite number")]
ItemCollection = Index | SetCollection
FileFormat = Annotated[ExportFormat, Field(description="The format of the file.")]


class Update(Conditional):
    """Changes to the attributes of existing items. Give `ids` with parallel lists, or `where`."""

    ids: Rows[Id] | None = Field(None, examples=[[1, "b"]])
    """The ids of the items to change. Unknown ids are reported in `missing`, and are not
    created."""
    where: Where | None = Field(None, examples=[None])
    """Instead of `ids`, change the items that meet these conditions. `{}` selects all items."""
    attributes: AttributeRows | None = Field(None, examples=[[{"stock": 0}, {"price": 9.5}]])
    """For each id, an object of attributes to set. The item's other attributes stay. A name such as
    `shop.city` sets a nested attribute."""
    set: dict[str, Any] | None = Field(None, examples=[None])
    """Instead of `attributes`, one object of attributes to set on all the selected items."""
    unset: Rows[Annotated[str, CHOICE] | Annotated[Rows[str], CHOICE]] = Field(
        [], examples=[["new"]]
    )
    """The attribute names to remove from all the selected items, or one list of names for each
    id."""
    increment: dict[str, Number] | None = Field(None, examples=[None])
    """A number to add to each of some attributes, on all the selected items, such as
    `{"stock": -1}`. An absent attribute counts as 0, and any other value that is not a number fails
    the whole update."""

    def submit(
        self, collection: ItemCollection, vectors: Floats | None = None
    ) -> Future[dict[str, Any]]:
        one_of(self, "ids", "where")
        if self.attributes is not None and self.set is not None:
            raise InvalidError("give only one of `attributes` and `set`")
        is_given = vectors is not None or self.attributes is not None or self.set is not None
        if not (is_given or self.unset or self.increment):
            raise InvalidError(
                "nothing would change; give `attributes`, `set`, `unset` or `increment`"
            )
        if len(kinds := {*map(type, self.unset)}) > 1:
            raise InvalidError("unset: expected a list of keys, or one such list for each id")
        keys, lists = cast(Any, ([], self.unset) if list in kinds else (self.unset, None))
        shared = Change(self.set or {}, frozenset(keys), self.increment or {})
        if self.ids is None:
            if self.attributes is not None or lists:
                raise InvalidError("with `where`, give one object as `set`, and keys as `unset`")
            return update_where(collection, self.selection(collection), shared)
        check_parallel(self.ids, attributes=self.attributes, unset=lists)
        return update_by_id(collection, self.ids, Changes(shared, self.attributes, lists), vectors)


class Updated(Warned):
    """The outcome of an update."""

    updated: int = Field(
        description="The number of items that the update was applied to.", examples=[2]
    )
    missing: list[Id] = Field(description="The requested ids that do not exist.", examples=[[]])


class Deletion(Conditional):
    """The items to delete. Give `ids`, or a `where` with at least one condition."""

    ids: Rows[Id] | None = Field(None, examples=[[1, "b"]])
    """The ids of the items to delete. Unknown ids are ignored."""
    where: Where | None = Field(None, examples=[None])
    """Instead of `ids`, delete the items that meet these conditions. One that is true for every
    possible item, such as `{}`, is refused."""

    def submit(self, collection: ItemCollection) -> Future[dict[str, Any]]:
        if one_of(self, "ids", "where") == "ids":
            return delete_by_id(collection, self.ids or [])
        return delete_where(collection, self.selection(collection))


class Deleted(Warned):
    """The outcome of a deletion."""

    deleted: int = Field(description="The number of items that were deleted.", examples=[2])


class Listing(Conditional):
    limit: Limit = Field(1000, examples=[100])
    """The maximum number of items on the page."""
    cursor: str | None = Field(None, examples=[None])
    """The `next_cursor` of the previous page. Leave it out for the first page."""

    async def page(
        self, collection: ItemCollection, with_contents: bool, with_times: bool = False
    ) -> Json:
        def work(_deadline: Deadline) -> Json:
            wanted = self.selection(collection), self.limit, self.cursor
            return LargeJson(list_items(collection, *wanted, with_contents, with_times))

        return await run_large_query(collection, work)


class Page(Warned):
    ids: list[Id] = Field(
        description="The ids on this page. They are ordered by length and then by their bytes, "
        "which puts natural numbers in numeric order.",
        examples=[[1]],
    )
    attributes: list[dict[str, Any]] = Field(
        description="The attributes of each item, or `{}` if it has none.", examples=[[{}]]
    )
    next_cursor: str | None = Field(
        description="Send this as `cursor` to get the next page. It is null on the last page.",
        examples=[None],
    )


class Counting(Conditional):
    """Which items to count, and how to group them."""

    by: str | None = Field(None, examples=["genre"])
    """An attribute by whose values to group the items. An item counts for each value of a list."""
    limit: Limit = Field(100, examples=[10])
    """The maximum number of groups to return."""


class Group(BaseModel):
    """One value of an attribute, and how many items have it."""

    value: Scalar = Field(description="A value of the attribute.", examples=["Comedy"])
    count: int = Field(description="The number of items that have it.", examples=[2])


class Counted(Warned):
    """The number of items, in total and optionally by value."""

    count: int = Field(description="The number of items that meet `where`.", examples=[2])
    groups: list[Group] = Field(
        default_factory=list,
        description="The most frequent values of the attribute `by`, most frequent first. Present "
        "only with `by`.",
        examples=[[]],
    )


def add_count_and_export(router: APIRouter, kind: type[ItemCollection]) -> None:
    noun = kind.noun.replace(" ", "_")
    files = {MEDIA_TYPES[form]: dict[str, Any]() for form in ("parquet", "ndjson")}

    @router.post("/{name}/items/count", name=f"count_{noun}", response_model=Counted, **READS)
    async def count(catalog: AnyCatalog, name: str, body: Counting) -> Json:
        """Count the items that meet `where`, and optionally group them by an attribute."""
        collection: Any = catalog.get(kind, name)

        def work(_deadline: Deadline) -> Json:
            selection = body.selection(collection)
            return Json(count_items(collection.current(), selection, body.by, body.limit))

        return await run_large_query(collection, work)

    @router.get(
        "/{name}/export",
        name=f"export_{noun}",
        response_class=StreamingResponse,
        responses={200: {"content": files}},
    )
    def export(catalog: TheCatalog, name: str, format: FileFormat = "parquet") -> Download:
        """Download a consistent snapshot of all items, as a file that `/import` reads back."""
        collection: Any = catalog.get(kind, name)
        pieces = export_items(collection, format)
        return Download(pieces, f"{collection.name}.{format}", MEDIA_TYPES[format])
