"""What queries and joins give back. Fields that a later server adds are ignored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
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
    """An item that a query on an index found."""

    id: Id
    """The item's id."""
    distance: float
    """Its true distance from the query, by the index's metric."""
    attributes: dict[str, Any] | None = None
    """Its attributes, or None unless the request had `with_attributes`."""


@dataclass(frozen=True, slots=True)
class WithHits(Reply):
    hits: Sequence[Any]

    @property
    def ids(self) -> list[Id]:
        """The ids of the hits, in order."""
        return [hit.id for hit in self.hits]

    @property
    def distances(self) -> list[float]:
        """The distances of the hits, in order."""
        return [hit.distance for hit in self.hits]


@dataclass(frozen=True, slots=True)
class Result(WithHits):
    """The answer to a nearest, furthest or annulus query."""

    hits: list[Hit]
    """Up to k items, in the order that the query asked for."""
    exact: bool
    """True if it is proven that no better hit was missed."""
    method: str
    """The method that the query named. For `"auto"`, it is `"exact"` if the answer is exact."""
    examined: int
    """The number of items whose true distance was computed."""
    took_ms: float
    """The server's time in milliseconds. In a batch, an equal share of the request's time."""
    ratio_bound: float | None = None
    """For `furthest`, a proven bound: the true furthest distance is at most this many times the
    first hit's. It is None for other queries, and where no ratio is defined."""

    def arrays(self) -> tuple[NDArray[Any], NDArray[np.float64]]:
        """Return the ids and the distances as arrays. Ids are int64 if all fit, and else
        objects."""
        return id_array(self.ids), np.array(self.distances, np.float64)

    def records(self) -> list[dict[str, Any]]:
        """Return a dict for each hit, for a data frame, with `id`, `distance` and its
        attributes."""
        return records_of(
            [hit.attributes for hit in self.hits], id=self.ids, distance=self.distances
        )


def result_of(fields: Mapping[str, Any]) -> Result:
    hits = [Hit(hit["id"], hit["distance"], hit.get("attributes")) for hit in fields["hits"]]
    return Result._of(fields, hits=hits)


@dataclass(frozen=True, slots=True)
class Profile:
    """The distribution of the distances from one point to all items that qualify."""

    count: int
    """The number of items whose distance was measured."""
    quantiles: dict[float, float]
    """For each share of the items, from 0 to 1, the distance within which it lies."""
    ranks: dict[int, float]
    """The distance of the 1st, 5th, 10th… nearest item, keyed by that rank."""
    edges: list[float]
    """The edges of a histogram, from the smallest distance to the largest."""
    counts: list[int]
    """`counts[i]` is the number of items from `edges[i]` up to `edges[i + 1]`."""


@dataclass(frozen=True, slots=True)
class MeasuredRecall(Reply):
    """The recall and the speed of a search, compared with exact search."""

    recall: float
    """The share of the exact hits that were found. A hit that ties with an exact one counts."""
    took_ms: float
    """The mean time of one search with the given options, in milliseconds."""
    exact_ms: float
    """The mean time of one exact search, in milliseconds."""


def profile_of(fields: Mapping[str, Any]) -> Profile:
    quantiles = {float(share): distance for share, distance in fields["quantiles"].items()}
    ranks = {int(rank): distance for rank, distance in fields["ranks"].items()}
    histogram = fields["histogram"]
    return Profile(fields["count"], quantiles, ranks, histogram["edges"], histogram["counts"])


@dataclass(frozen=True, slots=True)
class Match(Reply):
    """An item that a search among sets found."""

    id: Id
    """The item's id."""
    similarity: float
    """Its similarity to the query, by the chosen `measure`."""
    attributes: dict[str, Any] | None = None
    """Its attributes, or None unless the request had `with_attributes`."""


@dataclass(frozen=True, slots=True)
class Matches:
    """The answer to a search among sets."""

    hits: list[Match]
    """Up to k items, most similar first."""

    @property
    def ids(self) -> list[Id]:
        """The ids of the hits, in order."""
        return [hit.id for hit in self.hits]

    def arrays(self) -> tuple[NDArray[Any], NDArray[np.float64]]:
        """Return the ids and the similarities as arrays."""
        similarities = np.array([hit.similarity for hit in self.hits], np.float64)
        return id_array(self.ids), similarities

    def records(self) -> list[dict[str, Any]]:
        """Return a dict for each hit, for a data frame, with `id`, `similarity` and its
        attributes."""
        similarities = [hit.similarity for hit in self.hits]
        return records_of(
            [hit.attributes for hit in self.hits], id=self.ids, similarity=similarities
        )


def matches_of(fields: Mapping[str, Any]) -> Matches:
    return Matches([Match._of(hit) for hit in fields["hits"]])


@dataclass(frozen=True, slots=True)
class Pair:
    """Two similar items that a join found."""

    left: Id
    """The id of the left item."""
    right: Id
    """The id of the right item."""
    similarity: float
    """Their similarity by the join's `measure`."""


@dataclass(frozen=True, slots=True)
class DistancePair:
    """An item and one of its nearest neighbours, from a join of indexes by their metric."""

    left: Id
    """The id of the left item."""
    right: Id
    """The id of one of its k nearest right items."""
    distance: float
    """Their distance, as `Index.nearest` would report it."""
