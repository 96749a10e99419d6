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
    id: Id
    distance: float
    score: float
    because: Id | None = None
    """With `combine="any"`, the closest example: its id, or for a vector its position."""
    attributes: dict[str, Any] | None = None
    """None unless the request had `with_attributes`."""


@dataclass(frozen=True, slots=True)
class Recommendation(WithHits):
    hits: list[ScoredHit]
    missing: list[Id]
    """The ids of examples that are not held, and were skipped."""
    index: str
    """The index that answered, behind any alias."""
    exact: bool
    took_ms: float

    @property
    def scores(self) -> list[float]:
        return [hit.score for hit in self.hits]

    def arrays(self) -> tuple[NDArray[Any], NDArray[np.float64]]:
        """The ids and the scores."""
        return id_array(self.ids), np.array(self.scores, np.float64)

    def records(self) -> list[dict[str, Any]]:
        """For a data frame: each hit's `id`, `distance`, `score`, any `because`, and attributes."""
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
    """One for each query of a batch. `arrays` is far quicker than going through them."""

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
        """The ids and the scores, with a row for each query, as wide as the largest k.

        After a shorter answer the scores are NaN, and the ids are -1, or None among objects.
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
        """For a data frame: as for one recommendation, after the position of the hit's `query`."""
        pairs = [(query, hit) for query, result in enumerate(self) for hit in result.hits]
        return _records([hit for _, hit in pairs], query=[query for query, _ in pairs])
