"""An embedder: its matrices are stored, so a vector embeds the same for good."""

import hashlib
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from nearfar_engine import Fjlt, SparseRows
from nearfar_engine.arrays import Array, Floats, flatten, restore, size_of
from nearfar_engine.embedding import MOST_POINTS, Sample
from nearfar_engine.searching import check_finite
from nearfar_server.cancellation import check_cancelled
from nearfar_server.catalog.once import computed_once
from nearfar_server.catalog.resource import FIXED, Resource, Schema, Seed, Size
from nearfar_server.errors import InvalidError
from nearfar_server.memory import reserve
from nearfar_server.storage import Arrays, Contents

Share = Annotated[float, Field(ge=1e-6, lt=1)]

_SHARES = (0, 0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 1)
_DEFAULT_EPSILON = 0.1
_SAMPLE_WORKSPACE = 26_000
"""Bytes for each point of a sample, apart from its values."""


class EmbedderOptions(Schema):
    input_dim: Annotated[int, Field(ge=1, examples=[1024])]
    """The number of values in an input vector."""
    output_dim: Annotated[int, Field(ge=1)] | None = Field(None, examples=[128])
    """The number of values in an embedded vector, at most `input_dim`."""
    sparsity: Annotated[float, Field(gt=0, le=1)] | None = None
    """The share of non-zero entries in the projection matrix. By default it is derived from
    `input_dim`."""
    epsilon: Share | None = None
    """For deriving `output_dim`: the relative error allowed in a nearest neighbour's distance."""
    delta: Share | None = None
    """For deriving `output_dim`: the share of points whose nearest neighbour may be lost."""
    seed: Seed = 0


class EmbedderConfig(EmbedderOptions):
    sample: str | None = None
    """A digest of the sample, or the name of the index that it came from."""


class Embedder(Resource[EmbedderConfig]):
    kind, noun, schema = "embedders", "embedder", EmbedderConfig
    fjlt: Fjlt

    def prepare(self, draw_sample: Callable[[], Array] | None = None) -> Arrays:
        config, limits, task = self.config, self.context.settings, self.context.task()
        if config.input_dim > limits.max_input_dim:
            raise InvalidError(f"input_dim: expected at most {limits.max_input_dim}")
        derived: dict[str, Any] = dict.fromkeys(
            ("preserved", "doubling_dimension", "classical_dim")
        )
        asked = (config.epsilon, config.delta, draw_sample)
        if config.output_dim and not any(asked):
            derived["output_dim"] = config.output_dim
        elif config.epsilon and config.delta and draw_sample and not config.output_dim:
            options = config.epsilon, config.delta, config.sparsity, config.seed
            derived = self._sample(draw_sample()).derive(*options, task)._asdict()
        else:
            raise InvalidError(
                "give `output_dim`; or else `epsilon`, `delta`, and `sample` or `sample_index`"
            )
        if derived["output_dim"] > limits.max_dim:
            raise InvalidError(f"output_dim: expected at most {limits.max_dim}")
        self.fjlt = Fjlt.of(
            config.input_dim, derived["output_dim"], config.sparsity, config.seed, task
        )
        self.add_to_record(derived=derived | {"sparsity": self.fjlt.sparsity})
        return flatten(self.fjlt)

    def load(self, stored: Contents) -> None:
        self.fjlt = stored.read(FIXED, partial(restore, Fjlt))

    @property
    def size(self) -> Size:
        return Size(size_of(getattr(self, "fjlt", ())))

    @computed_once
    def digest(self) -> str:
        """The same for embedders that have the same matrices."""
        digest = hashlib.sha256()
        for array in flatten(self.fjlt).values():
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()[:16]

    def describe(self) -> dict[str, Any]:
        facts = super().describe() | {"count": 0, "memory_bytes": self.size.total}
        del facts["sample"]
        return facts

    def embed(self, vectors: Array | SparseRows, name: str = "vectors") -> Floats:
        count = len(vectors.offsets) - 1 if isinstance(vectors, SparseRows) else len(vectors)
        workspace = min(count, self.pool.threads) * 3 * len(self.fjlt.signs)
        converted = 0 if isinstance(vectors, SparseRows) or vectors.dtype == "f4" else vectors.size
        reserve(
            4 * (count * self.fjlt.output_dim + workspace + converted), "embedding these vectors"
        )
        if isinstance(vectors, SparseRows):
            return self.fjlt.embed_sparse(vectors, self.pool, check_cancelled)
        return self.fjlt.embed(vectors, self.pool, name, check_cancelled)

    def evaluate(self, vectors: Array, epsilon: float | None) -> dict[str, Any]:
        epsilon = epsilon or self.config.epsilon or _DEFAULT_EPSILON
        facts = self._sample(vectors).measure(self.fjlt, epsilon)._asdict()
        ratios = facts.pop("distortions")
        quantiles = {f"{share:g}": np.quantile(ratios, share) for share in _SHARES if len(ratios)}
        return facts | {"epsilon": epsilon, "distortion": quantiles}

    def _sample(self, vectors: Array) -> Sample:
        size = min(len(vectors), MOST_POINTS) * (20 * vectors.shape[1] + _SAMPLE_WORKSPACE)
        reserve(size, "measuring this sample", "send a smaller one")
        return Sample(check_finite(vectors, "sample"), self.config.seed)
