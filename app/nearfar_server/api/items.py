"""What indexes and set collections share: updating, deleting, listing, counting and exporting."""

from itertools import repeat
from typing import Annotated, Any

from fastapi import APIRouter
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, Field

from nearfar_engine.arrays import Floats
from nearfar_server.api.access import READS
from nearfar_server.api.fields import Id, Limit, Rows, one_of
from nearfar_server.api.problems import CHOICE
from nearfar_server.api.replies import Download, Json
from nearfar_server.api.routing import AnyCatalog, TheCatalog
from nearfar_server.api.selecting import Conditional, Scalar, Warned, Where
from nearfar_server.catalog.attributes.deletions import delete_by_id, delete_where
from nearfar_server.catalog.attributes.updates import (
    Change,
    update_by_id,
    update_where,
)
from nearfar_server.catalog.browsing import count_items, list_items
from nearfar_server.catalog.collection.ids import check_parallel
from nearfar_server.catalog.exporting import ExportFormat, export_items
from nearfar_server.catalog.resources.index import Index
from nearfar_server.catalog.resources.sets import SetCollection
from nearfar_server.errors import InvalidError
from nearfar_server.files.exports import MEDIA_TYPES

AttributeRows = Rows[dict[str, Any] | None]
ItemCollection = Index | SetCollection


class Update(Conditional):
    """Give `ids` with parallel lists, or `where`. An update never creates an item."""

    ids: Rows[Id] | None = Field(None, examples=[[1, "b"]])
    """The items to change."""
    where: Where | None = Field(None, examples=[None])
    """In place of `ids`: change the items that meet these conditions. `{}` means all."""
    attributes: AttributeRows | None = Field(None, examples=[[{"stock": 0}, {"price": 9.5}]])
    """For each id, the keys to set. Its other keys stay as they are."""
    set: dict[str, Any] | None = Field(None, examples=[None])
    """In place of `attributes`, the keys to set on all of the items."""
    unset: Rows[Annotated[str, CHOICE] | Annotated[Rows[str], CHOICE]] = Field(
        [], examples=[["new"]]
    )
    """The keys to remove from all of the items; or for each id, a list of them."""

    def apply(self, collection: ItemCollection, vectors: Floats | None = None) -> dict[str, Any]:
        one_of(self, "ids", "where")
        if self.attributes is not None and self.set is not None:
            raise InvalidError("give only one of `attributes` and `set`")
        if vectors is None and self.attributes is None and self.set is None and not self.unset:
            raise InvalidError("nothing would change; give `attributes`, `set` or `unset`")
        keys = frozenset(key for key in self.unset if isinstance(key, str))
        lists = [frozenset(some) for some in self.unset if isinstance(some, list)]
        if keys and lists:
            raise InvalidError("unset: expected a list of keys, or one such list for each id")
        shared, is_parallel = Change(self.set or {}, keys), self.attributes is not None or lists
        if self.ids is None:
            if is_parallel:
                raise InvalidError("with `where`, give one object as `set`, and keys as `unset`")
            return update_where(collection, self.selection(collection), shared)
        if not is_parallel:
            return update_by_id(collection, self.ids, shared, vectors)
        check_parallel(self.ids, attributes=self.attributes, unset=lists or None)
        changes = [
            Change(values or shared.set, unset)
            for values, unset, _ in zip(
                self.attributes or repeat(None), lists or repeat(keys), self.ids, strict=False
            )
        ]
        return update_by_id(collection, self.ids, changes, vectors)


class Updated(Warned):
    updated: int = Field(description="The number of items that were changed.", examples=[2])
    missing: list[Id] = Field(description="The ids that are not held.", examples=[[]])


class Deletion(Conditional):
    """Give `ids`, or a `where` that has at least one test."""

    ids: Rows[Id] | None = Field(None, examples=[[1, "b"]])
    """The items to delete. Ids that are not held do no harm."""
    where: Where | None = Field(None, examples=[None])
    """In place of `ids`: delete the items that meet these conditions."""

    def apply(self, collection: ItemCollection) -> dict[str, Any]:
        if one_of(self, "ids", "where") == "ids":
            return delete_by_id(collection, self.ids or [])
        return delete_where(collection, self.selection(collection))


class Deleted(Warned):
    deleted: int = Field(description="The number of items that were deleted.", examples=[2])


class Listing(Conditional):
    limit: Limit = Field(1000, examples=[100])
    """The most items on the page."""
    cursor: str | None = Field(None, examples=[None])
    """The `next_cursor` of the page before."""

    def page(self, collection: ItemCollection, with_contents: bool) -> dict[str, Any]:
        selection = self.selection(collection)
        return list_items(collection, selection, self.limit, self.cursor, with_contents)


class Page(Warned):
    ids: list[Id] = Field(description="Shorter ones first, then by their bytes.", examples=[[1]])
    attributes: list[dict[str, Any]] = Field(description="One for each id.", examples=[[{}]])
    next_cursor: str | None = Field(description="Null on the last page.", examples=[None])


class Counting(Conditional):
    by: str | None = Field(None, examples=["genre"])
    """An attribute by whose values to count. Each value of a list counts."""
    limit: Limit = Field(100, examples=[10])
    """The most groups to give."""


class Group(BaseModel):
    value: Scalar = Field(description="A value of the attribute.", examples=["Comedy"])
    count: int = Field(description="The number of items that have it.", examples=[2])


class Counted(Warned):
    count: int = Field(description="The number of items that meet `where`.", examples=[2])
    groups: list[Group] = Field(
        default_factory=list, description="With `by`, largest first.", examples=[[]]
    )


def add_count_and_export(router: APIRouter, kind: type[ItemCollection]) -> None:
    noun = kind.noun.replace(" ", "_")
    files = {MEDIA_TYPES[form]: dict[str, Any]() for form in ("parquet", "ndjson")}

    @router.post("/{name}/items/count", name=f"count_{noun}", response_model=Counted, **READS)
    def count(catalog: AnyCatalog, name: str, body: Counting) -> Json:
        """Count the items that meet a condition, in all or by the values of an attribute."""
        collection: Any = catalog.get(kind, name)
        selection = body.selection(collection)
        return Json(count_items(collection.snapshot, selection, body.by, body.limit))

    @router.get(
        "/{name}/export",
        name=f"export_{noun}",
        response_class=StreamingResponse,
        responses={200: {"content": files}},
    )
    def export(catalog: TheCatalog, name: str, format: ExportFormat = "parquet") -> Download:
        """All items as of one moment, as a file that `/import` reads back equal."""
        collection: Any = catalog.get(kind, name)
        pieces = export_items(collection, format)
        return Download(pieces, f"{collection.name}.{format}", MEDIA_TYPES[format])
