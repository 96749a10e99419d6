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
    ids: Rows[Id] = Field(examples=[[1, "b"]])


class Count(BaseModel):
    count: int = Field(description="The number of items now held.")


class CollectionFacts(BaseModel):
    name: str
    count: int
    memory_bytes: int
    segments: int = Field(description="The number of sealed runs of items.")
    unbuilt: int = Field(description="Items that are searched by brute force until the next build.")
    build_error: Problem | None = Field(description="Why the last background build failed.")


def creation(facts: Any) -> dict[str, Any]:
    exists = {"model": facts, "description": "It exists with this configuration."}
    return {"status_code": 201, "response_model": facts, "responses": {200: exists}}


def add_resource_routes(
    router: APIRouter, kind: type[Resource[Any]], facts: Any, with_create: bool = True
) -> None:
    """List, create, describe and delete. `facts` is the schema of a description."""
    noun, schema = kind.noun.replace(" ", "_"), kind.schema
    fields: dict[str, Any] = {kind.kind: (list[facts], ...)}
    listing = create_model(f"{kind.__name__}List", **fields)

    @router.get("", name=f"list_{kind.kind}", response_model=listing)
    async def list_all(catalog: TheCatalog) -> Json:
        return Json({kind.kind: [resource.describe() for resource in catalog.all(kind)]})

    def create(catalog: TheCatalog, name: str, body: schema) -> Json:  # type: ignore[valid-type]
        resource, created = catalog.put(kind, name, body)
        return Json(resource.describe(), 201 if created else 200)

    if with_create:
        router.put("/{name}", name=f"create_{noun}", **creation(facts))(create)

    @router.get("/{name}", name=f"describe_{noun}", response_model=facts)
    async def describe(catalog: TheCatalog, name: str) -> Json:
        return Json(catalog.get(kind, name).describe())

    @router.delete("/{name}", name=f"delete_{noun}", status_code=204)
    def delete(catalog: TheCatalog, name: str) -> Response:
        catalog.delete(kind, name)
        return Response(status_code=204)
