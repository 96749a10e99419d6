"""What calls give back. Fields that a later server adds are ignored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from nearfar._encoding import Id


@dataclass(frozen=True, slots=True)
class Reply:
    @classmethod
    def _of(cls, fields: Mapping[str, Any], **converted: Any) -> Self:
        known = {name: fields[name] for name in cls.__dataclass_fields__ if name in fields}
        return cls(**known | converted)


def records_of(
    attributes: Sequence[Mapping[str, Any] | None], **columns: Any
) -> list[dict[str, Any]]:
    """Columns that are None are left out. An attribute that has a column's name gets a prefix."""
    given = {name: column for name, column in columns.items() if column is not None}
    return [
        {name: column[row] for name, column in given.items()}
        | {f"attributes.{key}" if key in given else key: own[key] for key in own}
        for row, own in enumerate(one or {} for one in attributes)
    ]


def id_array(ids: list[Id]) -> NDArray[Any]:
    """Left to itself, NumPy would turn mixed ids into strings, or large ones into floats."""
    are_signed = all(isinstance(item, int) and item < 2**63 for item in ids)
    return np.array(ids, np.int64 if are_signed else object)


@dataclass(frozen=True, slots=True)
class Hit(Reply):
    id: Id
    distance: float
    attributes: dict[str, Any] | None = None
    """None unless the query had `with_attributes`."""


@dataclass(frozen=True, slots=True)
class WithHits(Reply):
    hits: Sequence[Any]

    @property
    def ids(self) -> list[Id]:
        return [hit.id for hit in self.hits]

    @property
    def distances(self) -> list[float]:
        return [hit.distance for hit in self.hits]


@dataclass(frozen=True, slots=True)
class Result(WithHits):
    hits: list[Hit]
    exact: bool
    """Whether it is proven that no better hit was missed."""
    method: str
    examined: int
    took_ms: float
    ratio_bound: float | None = None
    """Furthest only: at least the true furthest distance over that of the first hit."""

    def arrays(self) -> tuple[NDArray[Any], NDArray[np.float64]]:
        """The ids and the distances."""
        return id_array(self.ids), np.array(self.distances, np.float64)

    def records(self) -> list[dict[str, Any]]:
        """For a data frame: each hit's `id`, `distance` and attributes."""
        return records_of(
            [hit.attributes for hit in self.hits], id=self.ids, distance=self.distances
        )


def result_of(fields: Mapping[str, Any]) -> Result:
    hits = [Hit(hit["id"], hit["distance"], hit.get("attributes")) for hit in fields["hits"]]
    return Result._of(fields, hits=hits)


@dataclass(frozen=True, slots=True)
class Profile:
    count: int
    quantiles: dict[float, float]
    """The distance within which each share of the items lies."""
    ranks: dict[int, float]
    """The distance of the nearest item, of the 10th nearest, and so on."""
    edges: list[float]
    counts: list[int]
    """The histogram: `counts[i]` items lie from `edges[i]` up to `edges[i + 1]`."""


@dataclass(frozen=True, slots=True)
class MeasuredRecall(Reply):
    recall: float
    """The share of the exact hits that were found."""
    took_ms: float
    """The mean time of one search, as it was asked for."""
    exact_ms: float


def profile_of(fields: Mapping[str, Any]) -> Profile:
    quantiles = {float(share): distance for share, distance in fields["quantiles"].items()}
    ranks = {int(rank): distance for rank, distance in fields["ranks"].items()}
    histogram = fields["histogram"]
    return Profile(fields["count"], quantiles, ranks, histogram["edges"], histogram["counts"])


@dataclass(frozen=True, slots=True, eq=False)
class Items(Reply):
    ids: list[Id]
    vectors: NDArray[np.float32]
    attributes: list[dict[str, Any]]
    missing: list[Id]

    def records(self) -> list[dict[str, Any]]:
        """For a data frame: each item's `id`, `vector` and attributes."""
        return records_of(self.attributes, id=self.ids, vector=self.vectors)


@dataclass(frozen=True, slots=True, eq=False)
class Listing(Reply):
    """Items in the order of their ids. Vectors, sets and texts are None unless asked for."""

    ids: list[Id]
    attributes: list[dict[str, Any]]
    next_cursor: str | None
    """None once no item is left."""
    vectors: NDArray[np.float32] | None = None
    sets: list[list[Id]] | None = None
    texts: list[str | None] | None = None

    def records(self) -> list[dict[str, Any]]:
        """For a data frame: each item's `id`, any `vector`, `set` or `text`, and attributes."""
        contents = {"vector": self.vectors, "set": self.sets, "text": self.texts}
        return records_of(self.attributes, id=self.ids, **contents)


@dataclass(frozen=True, slots=True)
class Updated(Reply):
    updated: int
    missing: list[Id]
    """The ids that are not held. An update never creates an item."""


@dataclass(frozen=True, slots=True)
class Group(Reply):
    value: str | int | float | bool | None
    count: int


@dataclass(frozen=True, slots=True)
class CollectionInfo(Reply):
    name: str
    count: int
    memory_bytes: int
    segments: int
    unbuilt: int
    """Items that are searched by brute force until the next build."""
    build_error: dict[str, Any] | None


@dataclass(frozen=True, slots=True)
class IndexInfo(CollectionInfo):
    dim: int
    metric: str
    methods: dict[str, dict[str, Any]]
    embedder: str | None
    space: str
    """`embedded` if distances are those between embedded vectors, else `original`."""
    placement: str
    cluster_bytes: int
    unplaced: int
    """Segments that are meant for the cluster, and that no worker holds at present."""
    seed: int


@dataclass(frozen=True, slots=True)
class SetsInfo(CollectionInfo):
    tokenizer: dict[str, Any] | None


@dataclass(frozen=True, slots=True)
class SetItems(Reply):
    ids: list[Id]
    sets: list[list[Id]]
    texts: list[str | None]
    """None for an item that was sent as a set."""
    missing: list[Id]
    attributes: list[dict[str, Any]] = field(default_factory=list)

    def records(self) -> list[dict[str, Any]]:
        """For a data frame: each item's `id`, `set`, `text` and attributes."""
        return records_of(self.attributes, id=self.ids, set=self.sets, text=self.texts)


@dataclass(frozen=True, slots=True)
class Match(Reply):
    id: Id
    similarity: float
    attributes: dict[str, Any] | None = None
    """None unless the search had `with_attributes`."""


@dataclass(frozen=True, slots=True)
class Matches:
    hits: list[Match]

    @property
    def ids(self) -> list[Id]:
        return [hit.id for hit in self.hits]

    def arrays(self) -> tuple[NDArray[Any], NDArray[np.float64]]:
        """The ids and the similarities."""
        similarities = np.array([hit.similarity for hit in self.hits], np.float64)
        return id_array(self.ids), similarities

    def records(self) -> list[dict[str, Any]]:
        """For a data frame: each hit's `id`, `similarity` and attributes."""
        similarities = [hit.similarity for hit in self.hits]
        return records_of(
            [hit.attributes for hit in self.hits], id=self.ids, similarity=similarities
        )


def matches_of(fields: Mapping[str, Any]) -> Matches:
    return Matches([Match._of(hit) for hit in fields["hits"]])


@dataclass(frozen=True, slots=True)
class Pair:
    left: Id
    right: Id
    similarity: float


@dataclass(frozen=True, slots=True)
class DistancePair:
    """Of indexes that were joined by their metric."""

    left: Id
    right: Id
    distance: float


@dataclass(frozen=True, slots=True)
class FilterInfo(CollectionInfo):
    bits: int
    radius: int
    capacity: int
    c: float
    epsilon: float
    guarantee: str
    scheme: str
    lookup: str
    counting: dict[str, int] | None
    seed: int
    signature_bits: int
    false_positive_bound: float


@dataclass(frozen=True, slots=True)
class EmbedderInfo(Reply):
    name: str
    input_dim: int
    output_dim: int
    sparsity: float
    seed: int
    memory_bytes: int
    epsilon: float | None
    delta: float | None
    preserved: float | None
    """This and the next two are known if the dimension was derived from a sample."""
    doubling_dimension: float | None
    classical_dim: int | None


@dataclass(frozen=True, slots=True)
class Evaluation(Reply):
    points: int
    epsilon: float
    preserved: float
    """The share of points whose nearest neighbour is preserved within `epsilon`."""
    same_nearest: float
    distortion: dict[float, float]
    """Quantiles of embedded over true distance."""


@dataclass(frozen=True, slots=True)
class Preview(Reply):
    """How a file would be imported."""

    read_as: dict[str, Any]
    items: list[dict[str, Any]]
    """The first few."""
    suggestions: list[str]
    """Options that may be wanted."""
