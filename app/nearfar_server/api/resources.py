"""The routes that every kind of resource has."""

from typing import Any

from fastapi import APIRouter, Response
from pydantic import BaseModel, Field, create_model

from nearfar_server.api.fields import Id, Rows
from nearfar_server.api.problems import Problem
from nearfar_server.api.replies import Json
from nearfar_server.api.routing import TheCatalog
from nearfar_server.catalog.resource import Resource, Schema


class Ids(Schema):
    """The ids of some items."""

    ids: Rows[Id] = Field(examples=[[1, "b"]])
    """The ids. Each is a non-empty string or a 64-bit integer; `7` and `"7"` are the same item."""


class Count(BaseModel):
    """The outcome of a write."""

    count: int = Field(
        description="The total number of items that the resource holds after the write."
    )


class CollectionFacts(BaseModel):
    name: str = Field(description="The name of the resource.")
    count: int = Field(description="The number of items that it holds.")
    memory_bytes: int = Field(description="The memory that it takes on the server, in bytes.")
    segments: int = Field(
        description="The number of segments: immutable groups of items, each with its own search "
        "structures."
    )
    unbuilt: int = Field(
        description="The number of items whose search structures are not all built yet. Queries "
        "find them too, but more slowly."
    )
    build_error: Problem | None = Field(
        description="Why the last background build failed. Null unless it did."
    )


def creation(facts: Any) -> dict[str, Any]:
    exists = {"model": facts, "description": "It exists with this configuration."}
    return {"status_code": 201, "response_model": facts, "responses": {200: exists}}


def add_resource_routes(
    router: APIRouter, kind: type[Resource[Any]], facts: Any, with_create: bool = True
) -> None:
    """List, create, describe and delete. `facts` is the schema of a description."""
    noun, schema = kind.noun.replace(" ", "_"), kind.schema
    about = _descriptions(kind.noun)
    entries = Field(description=f"One entry for each {kind.noun}, ordered by name.")
    fields: dict[str, Any] = {kind.kind: (list[facts], entries)}
    listing = create_model(f"{kind.__name__}List", __doc__=f"Every {kind.noun}.", **fields)

    @router.get("", name=f"list_{kind.kind}", response_model=listing, description=about["list"])
    async def list_all(catalog: TheCatalog) -> Json:
        return Json({kind.kind: [resource.describe() for resource in catalog.all(kind)]})

    def create(catalog: TheCatalog, name: str, body: schema) -> Json:  # type: ignore[valid-type]
        resource, created = catalog.put(kind, name, body)
        return Json(resource.describe(), 201 if created else 200)

    if with_create:
        router.put(
            "/{name}", name=f"create_{noun}", description=about["create"], **creation(facts)
        )(create)

    @router.get(
        "/{name}", name=f"describe_{noun}", response_model=facts, description=about["describe"]
    )
    async def describe(catalog: TheCatalog, name: str) -> Json:
        return Json(catalog.get(kind, name).describe())

    @router.delete("/{name}", name=f"delete_{noun}", status_code=204, description=about["delete"])
    def delete(catalog: TheCatalog, name: str) -> Response:
        catalog.delete(kind, name)
        return Response(status_code=204)


def _descriptions(noun: str) -> dict[str, str]:
    deletion = (
        "Delete the alias. Its target stays as it is."
        if noun == "alias"
        else f"Delete the {noun} and all its data. The reply is 409 while another resource uses it."
    )
    return {
        "list": f"List every {noun}, with its configuration and state.",
        "create": f"Create an empty {noun}. The reply is 201 if it is new, 200 if it exists with "
        "this configuration, and 409 if the name is otherwise taken.",
        "describe": f"Get the configuration and the current state of one {noun}.",
        "delete": deletion,
    }
