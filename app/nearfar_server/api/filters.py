"""Filters: has anything like this been seen?"""

from typing import Annotated, Any

from fastapi.responses import StreamingResponse
from pydantic import BaseModel, ConfigDict, Field

from nearfar._codes import Encoding, check_padding
from nearfar_engine.searching import Deadline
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
    """A filter's configuration and state. `scheme` and `lookup` are never `auto` here."""

    model_config = ConfigDict(extra="ignore")

    signature_bits: int = Field(description="The number of bits that are stored for each code.")
    false_positive_bound: float = Field(
        description="An upper bound on the probability of a false positive, for the current "
        "`count`."
    )


class Codes(Schema):
    """Bit strings, each as long as the filter's `bits`."""

    codes: Rows[Code] = Field(examples=[["c3a5c85c97cb3127"]])
    """The codes, written as `encoding` says."""
    encoding: Encoding = "hex"
    """How each code is written: `hex` digits, `base64` bytes, a string of `bits`, an `int` of up to
    64 bits, or a list of the `positions` of its ones. Bit 0 is the leftmost, and a code is
    right-aligned in its bytes, as a number is. Without this field, hex digits whose padding could
    be on either side are refused."""

    def checked(self, bits: int) -> list[Any]:
        if "encoding" not in self.model_fields_set:
            check_padding(self.codes, self.encoding, bits)
        return self.codes


class Verdicts(BaseModel):
    """The answers of a filter."""

    near: list[bool] = Field(
        description="For each code, whether a stored code may be within `radius` of it. False is "
        "certain, whereas true may be a false positive."
    )


router = new_router("/v1/filters", "filters")


@router.post("/{name}/check", response_model=Verdicts, **READS)
async def check_codes(catalog: AnyCatalog, name: str, body: Codes) -> Json:
    """Check for each code whether the filter holds one within its Hamming radius."""
    held = catalog.get(Filter, name)

    def work(_deadline: Deadline) -> Json:
        return Json({"near": held.check(body.checked(held.config.bits), body.encoding)})

    return await run_query(held, lambda: (held.cost(len(body.codes)), work))


@router.post("/{name}/items", response_model=Count)
def add_codes(catalog: TheCatalog, name: str, body: Codes) -> Json:
    """Add codes to the filter. They cannot be read back or deleted, and repeats count again.

    The reply is 409 if the filter would be so full that `epsilon` no longer holds.
    """
    held = catalog.get(Filter, name)
    return Json({"count": held.add(held.sign(body.checked(held.config.bits), body.encoding))})


@router.get(
    "/{name}/export", response_class=StreamingResponse, responses={200: {"content": {_BINARY: {}}}}
)
def export_filter(catalog: TheCatalog, name: str) -> Download:
    """Download the filter as one file, with which the SDK's `OfflineFilter` checks codes
    locally."""
    held = catalog.get(Filter, name)
    return Download(held.export(), f"{held.name}.nearfar", _BINARY)


add_resource_routes(router, Filter, FilterFacts)
