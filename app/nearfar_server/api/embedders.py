"""Embedders: shorter vectors with the same nearest neighbours."""

import hashlib
import math
from functools import partial
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from nearfar_engine.arrays import Array
from nearfar_engine.embedding import MOST_POINTS
from nearfar_server.api.access import READS
from nearfar_server.api.fields import one_of
from nearfar_server.api.matrices import Matrix, PackedMatrix, Vectors, decode_matrix, pack
from nearfar_server.api.replies import Json
from nearfar_server.api.resources import add_resource_routes, creation
from nearfar_server.api.routing import AnyCatalog, TheCatalog, new_router
from nearfar_server.api.waiting import Check, run_query
from nearfar_server.catalog.registry import ReadableCatalog
from nearfar_server.catalog.resource import Schema
from nearfar_server.catalog.resources.embedder import (
    Embedder,
    EmbedderConfig,
    EmbedderOptions,
    Share,
)
from nearfar_server.catalog.resources.index import Index
from nearfar_server.errors import InvalidError


class Sampled(Schema):
    sample: Matrix | None = Field(None, examples=[None])
    sample_index: str | None = Field(None, examples=[None])
    """An index whose vectors serve as the sample. Up to 10,000 of either are used."""

    def draw(self, catalog: ReadableCatalog, dim: int) -> Array:
        if one_of(self, "sample", "sample_index") == "sample":
            return decode_matrix(self.sample or [], dim, "sample")
        index = catalog.get(Index, self.sample_index or "")
        if index.dim != dim:
            raise InvalidError(f"sample_index: expected an index with `dim` {dim}, not {index.dim}")
        return index.sample(MOST_POINTS)


class NewEmbedder(Sampled, EmbedderOptions):
    """Give `output_dim`; or `epsilon`, `delta` and a sample, from which it is derived."""


class EmbedderFacts(EmbedderOptions):
    model_config = ConfigDict(extra="ignore")

    name: str
    count: int = Field(description="Always 0: an embedder holds no items.")
    memory_bytes: int
    preserved: float | None = Field(description="The share of the sample that met the definition.")
    doubling_dimension: float | None
    classical_dim: int | None = Field(description="What Johnson–Lindenstrauss asks for the sample.")


class Embed(Vectors):
    output: Literal["lists", "base64"] = "lists"


class Embedded(BaseModel):
    vectors: list[list[float]] | PackedMatrix


class Evaluate(Sampled):
    epsilon: Share | None = None
    """By default the embedder's own, or else 0.1."""


class Evaluation(BaseModel):
    points: int = Field(description="The distinct points that were used.")
    epsilon: float
    preserved: float = Field(description="The share whose nearest neighbour is kept within ε.")
    same_nearest: float = Field(description="The share whose nearest neighbour is the very same.")
    distortion: dict[str, float] = Field(description="Quantiles of embedded over true distance.")


router = new_router("/v1/embedders", "embedders")


@router.post("/{name}/embed", response_model=Embedded, **READS)
def embed(catalog: AnyCatalog, name: str, body: Embed) -> Json:
    embedder = catalog.get(Embedder, name)
    vectors = embedder.embed(body.rows(embedder.config.input_dim))
    return Json({"vectors": pack(vectors) if body.output == "base64" else vectors})


@router.post("/{name}/evaluate", response_model=Evaluation, **READS)
async def evaluate(catalog: AnyCatalog, name: str, body: Evaluate) -> Json:
    """Measure what the embedder preserves of a sample."""
    embedder = catalog.get(Embedder, name)

    def work(_check: Check) -> Json:
        return Json(embedder.evaluate(body.draw(catalog, embedder.config.input_dim), body.epsilon))

    return await run_query(catalog.context.task_pool, embedder, math.inf, work)


@router.put("/{name}", **creation(EmbedderFacts))
def create_embedder(catalog: TheCatalog, name: str, body: NewEmbedder) -> Json:
    draw, origin = partial(body.draw, catalog, body.input_dim), body.sample_index
    if body.sample is not None:
        origin = hashlib.sha256(draw().astype("<f8").data).hexdigest()
    options = body.model_dump(include=set(EmbedderOptions.model_fields))
    config = EmbedderConfig(**options, sample=origin)
    embedder, created = catalog.put(Embedder, name, config, None if origin is None else draw)
    return Json(embedder.describe(), 201 if created else 200)


add_resource_routes(router, Embedder, EmbedderFacts, with_create=False)
