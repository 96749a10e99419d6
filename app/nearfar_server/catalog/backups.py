"""A backup of the whole catalog, which holds nothing that has been deleted."""

from collections.abc import Generator
from dataclasses import replace
from functools import partial

from nearfar_server.catalog.collection.base import UNERASED_SINCE, Collection
from nearfar_server.catalog.collection.erasure import drop_deleted_data, scrub
from nearfar_server.catalog.registry import KINDS, Catalog
from nearfar_server.catalog.resource import Context
from nearfar_server.memory import reserve, rewriting
from nearfar_server.storage import Record, Store
from nearfar_server.storage.backup import archive


def back_up(catalog: Catalog) -> Generator[bytes]:
    return archive(catalog.context.store, partial(_erase_in_copy, catalog))


def _erase_in_copy(catalog: Catalog, copy: Store) -> None:
    """Parts that lose rows are saved without structures, which a server builds again."""
    context = replace(catalog.context, owned_store=copy, cluster=None, workers=0)
    records = [one for one in copy.records() if one.document.get(UNERASED_SINCE) is not None]
    live = {one.record.id: one for one in catalog.all(Collection)}  # type: ignore[type-abstract]
    for record in records:
        with rewriting(context.memory):
            if original := live.get(record.id):  # The copy maps its files, as a worker does.
                reserve(sum(part.unshared_bytes for part in original.snapshot.parts), "a backup")
            _erase(context, record)
    if records:  # Otherwise the copy's database is as clean as when it was made.
        scrub(context)


def _erase(context: Context, record: Record) -> None:
    collection = KINDS[record.kind](context, record)
    assert isinstance(collection, Collection)
    collection.load(context.store.contents(record.id))
    drop_deleted_data(collection, [], context.task())
