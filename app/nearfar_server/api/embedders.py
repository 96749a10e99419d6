"""Embedders: shorter vectors with the same nearest neighbours."""

import hashlib
from functools import partial
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from nearfar_engine.arrays import Array
from nearfar_engine.embedding import MOST_POINTS
from nearfar_engine.searching import Deadline
from nearfar_server.api.access import READS
from nearfar_server.api.fields import one_of
from nearfar_server.api.matrices import Matrix, PackedMatrix, Vectors, decode_matrix, pack
from nearfar_server.api.replies import Json, LargeJson
from nearfar_server.api.resources import add_resource_routes, creation
from nearfar_server.api.routing import AnyCatalog, TheCatalog, new_router
from nearfar_server.api.waiting import run_large_query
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
    """Typical vectors of `input_dim` values, as lists or packed. Up to 10,000 are used."""
    sample_index: str | None = Field(None, examples=[None])
    """Instead of `sample`, the name of an index whose vectors serve as the sample."""

    def draw(self, catalog: ReadableCatalog, dim: int) -> Array:
        if one_of(self, "sample", "sample_index") == "sample":
            return decode_matrix(self.sample or [], dim, "sample")
        index = catalog.get(Index, self.sample_index or "")
        if index.dim != dim:
            raise InvalidError(f"sample_index: expected an index with `dim` {dim}, not {index.dim}")
        return index.sample(MOST_POINTS)


class NewEmbedder(Sampled, EmbedderOptions):
    """The configuration of an embedder.

    Give `output_dim`, or give `epsilon`, `delta` and a sample from which to derive it.
    """


class EmbedderFacts(EmbedderOptions):
    """An embedder's configuration, and what was measured when it was created."""

    model_config = ConfigDict(extra="ignore")

    name: str = Field(description="The name of the embedder.")
    count: int = Field(description="Always 0, since an embedder holds no items.")
    memory_bytes: int = Field(description="The memory that its random matrices take, in bytes.")
    preserved: float | None = Field(
        description="The share of the sample's points whose nearest neighbour was preserved "
        "within `epsilon`. Null unless `output_dim` was derived from a sample."
    )
    doubling_dimension: float | None = Field(
        description="An estimate of the sample's intrinsic (doubling) dimension. Null unless "
        "`output_dim` was derived from a sample."
    )
    classical_dim: int | None = Field(
        description="The dimension that the Johnson–Lindenstrauss lemma requires to preserve all "
        "distances in the sample. Null unless `output_dim` was derived from a sample."
    )


class Embed(Vectors):
    """The vectors to embed. Give `vectors` or `sparse`."""

    output: Literal["lists", "base64"] = "lists"
    """The form of the reply: `lists` of numbers, or `base64` for a packed float32 matrix."""


class Embedded(BaseModel):
    """The embedded vectors."""

    vectors: list[list[float]] | PackedMatrix = Field(
        description="One vector of `output_dim` values for each input, in the form that `output` "
        "chose."
    )


class Evaluate(Sampled):
    """The vectors on which to measure an embedder. Give `sample` or `sample_index`."""

    epsilon: Share | None = None
    """The relative error allowed in a distance. By default the embedder's own, or else 0.1."""


class Evaluation(BaseModel):
    """How well an embedder preserves the nearest neighbours in a sample."""

    points: int = Field(description="The number of distinct vectors that were used.")
    epsilon: float = Field(description="The relative error ε that was allowed.")
    preserved: float = Field(
        description="The share of points that are preserved. With r the distance to a point's "
        "nearest neighbour, some point must land within (1 + ε) r of it, and none that was beyond "
        "(1 + 2ε) r may."
    )
    same_nearest: float = Field(
        description="The share of points that have the same nearest neighbour after embedding."
    )
    distortion: dict[str, float] = Field(
        description="Quantiles of the embedded distance divided by the true distance, keyed by "
        "share."
    )


router = new_router("/v1/embedders", "embedders")


@router.post("/{name}/embed", response_model=Embedded, **READS)
async def embed(catalog: AnyCatalog, name: str, body: Embed) -> Json:
    """Embed dense or sparse vectors, and return the shorter ones. Nothing is stored."""
    embedder = catalog.get(Embedder, name)

    def work(_deadline: Deadline) -> Json:
        vectors = embedder.embed(body.rows(embedder.config.input_dim))
        return LargeJson({"vectors": pack(vectors) if body.output == "base64" else vectors})

    return await run_large_query(embedder, work)


@router.post("/{name}/evaluate", response_model=Evaluation, **READS)
async def evaluate(catalog: AnyCatalog, name: str, body: Evaluate) -> Json:
    """Measure how well the embedder preserves nearest neighbours and distances in a sample."""
    embedder = catalog.get(Embedder, name)

    def work(_deadline: Deadline) -> Json:
        return Json(embedder.evaluate(body.draw(catalog, embedder.config.input_dim), body.epsilon))

    return await run_large_query(embedder, work)


@router.put("/{name}", **creation(EmbedderFacts))
def create_embedder(catalog: TheCatalog, name: str, body: NewEmbedder) -> Json:
    """Create an embedder, which shortens vectors by a fast Johnson–Lindenstrauss transform.

    The reply is 201 if it is new, 200 if it exists with this configuration, and 409 if the name is
    otherwise taken.
    """
    draw, origin = partial(body.draw, catalog, body.input_dim), body.sample_index
    if body.sample is not None:
        origin = hashlib.sha256(draw().astype("<f8").data).hexdigest()
    options = body.model_dump(include=set(EmbedderOptions.model_fields))
    config = EmbedderConfig(**options, sample=origin)
    embedder, created = catalog.put(Embedder, name, config, None if origin is None else draw)
    return Json(embedder.describe(), 201 if created else 200)


add_resource_routes(router, Embedder, EmbedderFacts, with_create=False)
