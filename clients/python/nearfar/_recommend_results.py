"""What `recommend` and `recommend_batch` give back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from nearfar._encoding import Id
from nearfar._results import Reply, WithHits, id_array, records_of


@dataclass(frozen=True, slots=True)
class ScoredHit(Reply):
    """A recommended item."""

    id: Id
    """The item's id."""
    distance: float
    """Its distance to the mean of the examples or, with `combine="any"`, to the closest one."""
    score: float
    """The negated distance (for the order `"furthest"`, the distance itself) plus the boosts.
    Higher is better."""
    because: Id | None = None
    """With `combine="any"`, the id of the closest example or, for a vector, its position in
    `like`."""
    attributes: dict[str, Any] | None = None
    """Its attributes, or None unless the request had `with_attributes`."""


@dataclass(frozen=True, slots=True)
class Recommendation(WithHits):
    """The answer to one recommendation request."""

    hits: list[ScoredHit]
    """Up to k items, best score first or, with `diversity`, in the order of picking."""
    missing: list[Id]
    """The ids in `like` and `unlike` that do not exist, and were skipped."""
    index: str
    """The name of the index that answered, which for an alias is its target."""
    exact: bool
    """True if it is proven that no better hit was missed."""
    took_ms: float
    """The server's time in milliseconds. In a batch, an equal share of the request's time."""

    @property
    def scores(self) -> list[float]:
        """The scores of the hits, in order."""
        return [hit.score for hit in self.hits]

    def arrays(self) -> tuple[NDArray[Any], NDArray[np.float64]]:
        """Return the ids and the scores as arrays."""
        return id_array(self.ids), np.array(self.scores, np.float64)

    def records(self) -> list[dict[str, Any]]:
        """Return a dict for each hit, for a data frame, with `id`, `distance`, `score`, its
        attributes, and any `because`."""
        return _records(self.hits)


def recommendation_of(fields: Mapping[str, Any]) -> Recommendation:
    hits = [
        ScoredHit(
            hit["id"], hit["distance"], hit["score"], hit.get("because"), hit.get("attributes")
        )
        for hit in fields["hits"]
    ]
    return Recommendation._of(fields, hits=hits)


def _records(hits: list[ScoredHit], **first_columns: list[int]) -> list[dict[str, Any]]:
    because = [hit.because for hit in hits]
    return records_of(
        [hit.attributes for hit in hits],
        **first_columns,
        id=[hit.id for hit in hits],
        distance=[hit.distance for hit in hits],
        score=[hit.score for hit in hits],
        because=because if any(one is not None for one in because) else None,
    )


class Recommendations(Sequence[Recommendation]):
    """A sequence with one `Recommendation` for each query of a batch.

    For a large batch, `arrays` is much faster than iterating.
    """

    def __init__(self, results: list[Mapping[str, Any]], width: int) -> None:
        self._results, self._width = results, width

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return f"<Recommendations for {len(self)} queries>"

    @overload
    def __getitem__(self, at: int) -> Recommendation: ...

    @overload
    def __getitem__(self, at: slice) -> "Recommendations": ...

    def __getitem__(self, at: int | slice) -> "Recommendation | Recommendations":
        if isinstance(at, slice):
            return Recommendations(self._results[at], self._width)
        return recommendation_of(self._results[at])

    def arrays(self) -> tuple[NDArray[Any], NDArray[np.float64]]:
        """Return the ids and the scores as matrices, with a row for each query and as many columns
        as the largest k.

        A short answer is padded with NaN scores, and with the id -1, or None if the ids are not all
        int64.
        """
        counts = np.array([len(result["hits"]) for result in self._results], np.int64)
        is_hit = np.arange(self._width) < counts[:, None]
        hits = [hit for result in self._results for hit in result["hits"]]
        found = id_array([hit["id"] for hit in hits])
        ids = np.full(is_hit.shape, None if found.dtype == object else -1, found.dtype)
        scores = np.full(is_hit.shape, np.nan)
        ids[is_hit], scores[is_hit] = found, [hit["score"] for hit in hits]
        return ids, scores

    def records(self) -> list[dict[str, Any]]:
        """Return a dict for each hit, as `Recommendation.records` does, plus the position of its
        `query`."""
        pairs = [(query, hit) for query, result in enumerate(self) for hit in result.hits]
        return _records([hit for _, hit in pairs], query=[query for query, _ in pairs])
