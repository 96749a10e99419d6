"""Filters: has anything like this been seen?"""

from functools import partial
from typing import Annotated

from fastapi.responses import StreamingResponse
from pydantic import BaseModel, ConfigDict, Field

from nearfar._codes import Encoding
from nearfar_server.api.access import READS
from nearfar_server.api.fields import Integer, Rows, expected
from nearfar_server.api.replies import Download, Json
from nearfar_server.api.resources import CollectionFacts, Count, add_resource_routes
from nearfar_server.api.routing import AnyCatalog, TheCatalog, new_router
from nearfar_server.api.waiting import run_query
from nearfar_server.catalog.resource import Schema
from nearfar_server.catalog.resources.filter import Filter, FilterConfig

Code = Annotated[
    str | Integer | Rows[int], expected("a string, a 64-bit integer or a list of positions")
]

_BINARY = "application/octet-stream"


class FilterFacts(CollectionFacts, FilterConfig):
    """`scheme` and `lookup` are those in use."""

    model_config = ConfigDict(extra="ignore")

    signature_bits: int
    false_positive_bound: float = Field(description="At the present count.")


class Codes(Schema):
    codes: Rows[Code] = Field(examples=[["c3a5c85c97cb3127"]])
    encoding: Encoding = "hex"
    """Bit 0 is the leftmost, and a code is right-aligned in its bytes, as a number is."""


class Verdicts(BaseModel):
    near: list[bool] = Field(description="False is certain: nothing stored is within the radius.")


router = new_router("/v1/filters", "filters")


@router.post("/{name}/check", response_model=Verdicts, **READS)
async def check_codes(catalog: AnyCatalog, name: str, body: Codes) -> Json:
    held = catalog.get(Filter, name)
    work = partial(held.check, body.codes, body.encoding)
    return Json({"near": await run_query(catalog.pool, held, held.cost(len(body.codes)), work)})


@router.post("/{name}/items", response_model=Count)
def add_codes(catalog: TheCatalog, name: str, body: Codes) -> Json:
    """Add codes. They cannot be read back or deleted."""
    held = catalog.get(Filter, name)
    return Json({"count": held.add(held.sign(body.codes, body.encoding))})


@router.get(
    "/{name}/export", response_class=StreamingResponse, responses={200: {"content": {_BINARY: {}}}}
)
def export_filter(catalog: TheCatalog, name: str) -> Download:
    """One checksummed file, which the SDK's `OfflineFilter` checks codes against."""
    held = catalog.get(Filter, name)
    return Download(held.export(), f"{held.name}.nearfar", _BINARY)


add_resource_routes(router, Filter, FilterFacts)
