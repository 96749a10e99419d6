"""The descriptions of resources, and an embedder's measured quality."""

from dataclasses import dataclass
from typing import Any

from nearfar._results import Reply


@dataclass(frozen=True, slots=True)
class CollectionInfo(Reply):
    name: str
    """The name of the resource."""
    count: int
    """The number of items that it holds."""
    memory_bytes: int
    """The memory that it takes on the server, in bytes."""
    segments: int
    """The number of segments: immutable groups of items with their own search structures."""
    unbuilt: int
    """The number of items whose search structures are not all built yet. Queries find them too, but
    more slowly."""
    build_error: dict[str, Any] | None
    """The error of the last background build, if it failed."""


@dataclass(frozen=True, slots=True)
class IndexInfo(CollectionInfo):
    """An index's configuration and state."""

    dim: int
    """The number of values in a stored vector."""
    metric: str
    """The distance by which it is searched."""
    methods: dict[str, dict[str, Any]]
    """Its approximate methods, each with its options."""
    embedder: str | None
    """The name of its embedder, if it has one."""
    space: str
    """`"embedded"` if distances are those between embedded vectors, and else `"original"`."""
    placement: str
    """Whether its segments are held on the `"server"` or on a `"cluster"`."""
    cluster_bytes: int
    """The memory that its segments take on the cluster's workers, in bytes."""
    unplaced: int
    """The number of segments that belong on the cluster, but that no worker currently holds."""
    seed: int
    """The seed of its random choices."""


@dataclass(frozen=True, slots=True)
class SetsInfo(CollectionInfo):
    """A set collection's configuration and state."""

    tokenizer: dict[str, Any] | None
    """How it turns texts into sets, or None if it takes only tokens."""
    max_tokens: int | None = None
    """How many of its newest tokens a set keeps, or None for all."""
    max_age: str | None = None
    """The age, such as `"30d"`, past which a set drops a token, or None."""


@dataclass(frozen=True, slots=True)
class FilterInfo(CollectionInfo):
    """A filter's configuration and state."""

    bits: int
    """The length of a code, in bits."""
    radius: int
    """The Hamming distance up to which a code is always reported as near."""
    capacity: int
    """The number of codes up to which `epsilon` holds."""
    c: float
    """`epsilon` applies to codes further than `c` × `radius` from all stored ones."""
    epsilon: float
    """The maximum probability of a false positive, up to `capacity` codes."""
    guarantee: str
    """`"pointwise"` if `epsilon` holds for every query, or `"average"` if only for random ones."""
    scheme: str
    """The signature in use: `"parity"`, `"counting"` or `"raw"`."""
    lookup: str
    """The lookup in use: `"scan"` or `"tables"`."""
    counting: dict[str, int] | None
    """The parameters of the scheme `"counting"`, or None for other schemes."""
    seed: int
    """The seed of its random signatures."""
    signature_bits: int
    """The number of bits that are stored for each code."""
    false_positive_bound: float
    """An upper bound on the probability of a false positive, for the current `count`."""


@dataclass(frozen=True, slots=True)
class EmbedderInfo(Reply):
    """An embedder's configuration.

    The fields from `epsilon` on are None unless `output_dim` was derived from a sample.
    """

    name: str
    """The name of the embedder."""
    input_dim: int
    """The number of values in an input vector."""
    output_dim: int
    """The number of values in an embedded vector."""
    sparsity: float
    """The share of non-zero entries in the projection matrix."""
    seed: int
    """The seed of its random matrices."""
    memory_bytes: int
    """The memory that those take on the server, in bytes."""
    epsilon: float | None
    """The relative error that was allowed in the distance to a nearest neighbour."""
    delta: float | None
    """The share of points whose nearest neighbour was allowed to be lost."""
    preserved: float | None
    """The share of the sample's points whose nearest neighbour was preserved."""
    doubling_dimension: float | None
    """An estimate of the sample's intrinsic (doubling) dimension."""
    classical_dim: int | None
    """The dimension that the Johnson–Lindenstrauss lemma requires for all distances in the
    sample."""


@dataclass(frozen=True, slots=True)
class Evaluation(Reply):
    """How well an embedder preserves a sample."""

    points: int
    """The number of distinct vectors that were used."""
    epsilon: float
    """The relative error that was allowed in a distance."""
    preserved: float
    """The share of points whose nearest neighbour is preserved within `epsilon`."""
    same_nearest: float
    """The share of points that have the same nearest neighbour after embedding."""
    distortion: dict[float, float]
    """Quantiles of the embedded distance divided by the true distance, keyed by share."""
