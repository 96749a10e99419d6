"""Events: adding single tokens to sets, and removing them."""

from functools import partial
from typing import Annotated, Any

from pydantic import AfterValidator, Field

from nearfar_server.api.access import EVENTS
from nearfar_server.api.fields import Id, Rows, expected
from nearfar_server.api.replies import Json
from nearfar_server.api.resources import Count
from nearfar_server.api.routing import TheCatalog, new_router
from nearfar_server.api.waiting import run_queued
from nearfar_server.catalog.resource import Schema
from nearfar_server.catalog.resources.sets.collection import SetCollection
from nearfar_server.catalog.resources.sets.events import add_tokens, remove_tokens
from nearfar_server.times import seconds_since_1970

_Seconds: Any = float | str
"""What a time is sent as. Once it is parsed, it is a float."""
Time = Annotated[
    _Seconds,
    expected("a time in ISO 8601, or a number of seconds since 1970"),
    AfterValidator(seconds_since_1970),
]


class Removals(Schema):
    """Events as parallel lists, with one event in each position."""

    ids: Rows[Id] = Field(examples=[["user-7", "user-7"]])
    """The set of each event. An id may repeat."""
    tokens: Rows[Id] = Field(examples=[["milk", 318]])
    """The token of each event: a string or an integer. It does not go through the tokenizer."""


class Additions(Removals):
    """Events as parallel lists, with one event in each position."""

    times: Rows[Time] | None = Field(None, examples=[["2024-03-01T12:00:00Z", 1709294460]])
    """The time of each event, in ISO 8601 or as seconds since 1970. It may be at most a day ahead.
    By default it is the present time, and later positions count as newer."""


router = new_router("/v1/sets", "sets")


@router.post("/{name}/items/add", response_model=Count, **EVENTS)
async def add_to_sets(catalog: TheCatalog, name: str, body: Additions) -> Json:
    """Add tokens to sets, and create the sets that do not exist.

    A token that its set already has keeps the later of the two times. The write is atomic. When the
    reply comes it is on disk, and the next query sees it.
    """
    add = partial(add_tokens, catalog.get(SetCollection, name), body.ids, body.tokens, body.times)
    return Json(await run_queued(catalog, add))


@router.post("/{name}/items/remove", response_model=Count, **EVENTS)
async def remove_from_sets(catalog: TheCatalog, name: str, body: Removals) -> Json:
    """Remove tokens from sets. Unknown ones are ignored, and a set that becomes empty stays."""
    remove = partial(remove_tokens, catalog.get(SetCollection, name), body.ids, body.tokens)
    return Json(await run_queued(catalog, remove))
