"""Recommendations from an index: from ids and attributes to rows and arrays, and back."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nearfar_engine import (
    Cap,
    InvalidInputError,
    Query,
    Ranking,
    Recommendation,
    Request,
    recommend,
    recommend_batch,
)
from nearfar_engine.arrays import Doubles, Floats, Mask
from nearfar_server.catalog.attributes.hits import WithAttributes, hits_of
from nearfar_server.catalog.attributes.ranking import AttributeGroups, boosts_of
from nearfar_server.catalog.attributes.selection import (
    IdList,
    Selection,
    check_length,
    most_ids_in,
    rows_of,
)
from nearfar_server.catalog.collection.ids import Id, distinct
from nearfar_server.catalog.examples import ExampleResolver, Examples, most_in
from nearfar_server.catalog.recent import Recent
from nearfar_server.catalog.resources.index import Index
from nearfar_server.catalog.views import COST_OF_A_PARSED_BYTE, IndexView
from nearfar_server.errors import InvalidError, ItemNotFoundError, ProblemError, quoted

_MASKS_KEPT, _BOOSTS_KEPT = 32, 4
"""For later queries of a batch to share."""
_COST_OF_AN_EXAMPLE, _COST_OF_A_BOOST, _COST_OF_A_COORDINATE = 10_000.0, 100.0, 16.0
_COST_OF_A_STEP = 200_000.0
"""Python's work for one candidate of a walk. All are in bytes that could be read meanwhile."""
_MOST_POOL_TO_K = 5


@dataclass(frozen=True, eq=False)
class Options:
    """The part of a request that many queries of a batch share."""

    ranking: Ranking
    selection: Selection
    boost: Mapping[str, float]
    caps: Mapping[str, int]
    with_attributes: WithAttributes


class Asked(NamedTuple):
    options: Options
    like: Examples
    unlike: Examples | None
    avoid: IdList | None
    within: float
    exclude: IdList | None
    """Besides the ids that the options' selection excludes."""


class _Notes(NamedTuple):
    """What a reply needs to know of its request."""

    names: list[Id]
    missing: Sequence[Id]
    with_attributes: WithAttributes


class Recommender(IndexView):
    """`check` is called between the steps of the work, and raises to cancel the rest."""

    def __init__(self, index: Index) -> None:
        super().__init__(index)
        self._examples, self._warnings = ExampleResolver(index, self.snapshot), list[str]()
        self._shared = Recent[Options, tuple[Mask | None, list[Cap]]](_MASKS_KEPT)
        self._boosts = Recent[tuple[Any, ...], Doubles](_BOOSTS_KEPT)

    def cost(self, asked: Asked) -> float:
        """About how many bytes it reads, if its first round of candidates is enough."""
        options, ranking, likes = asked.options, asked.options.ranking, most_in(asked.like)
        others = most_in(asked.unlike or ()) + most_ids_in(asked.avoid or ())
        candidates, snapshot = max(ranking.wanted, ranking.pool_size), self.snapshot
        cost = self.search_cost(Query(k=candidates), options.with_attributes)
        cost *= max(likes, 1) if ranking.combine == "any" else 1
        cost += options.selection.cost(snapshot) + (likes + others) * _COST_OF_AN_EXAMPLE
        cost += len(options.boost) * snapshot.starts[-1] * _COST_OF_A_BOOST
        if others or options.caps or ranking.spacing is not None or ranking.pool_size:
            distances = (likes + others + ranking.wanted) * self.index.dim * _COST_OF_A_COORDINATE
            parsing = len(options.caps) * snapshot.bytes_of_attributes * COST_OF_A_PARSED_BYTE
            cost += candidates * (_COST_OF_A_STEP + distances + parsing)
        return math.inf if self.index.needs else cost

    def warnings(self) -> dict[str, list[str]]:
        """The field that a reply gains if its requests name an attribute that no item has."""
        return {"warnings": list(dict.fromkeys(self._warnings))} if self._warnings else {}

    def result(
        self, asked: Asked, check: Callable[[], None], before_round: Callable[[], None]
    ) -> dict[str, Any]:
        """`before_round` is called before each round of candidates but the first."""
        request, notes = self._request(asked)
        if not notes.names:
            lack = (
                f"no item is held for {quoted(list(notes.missing))}"
                if notes.missing
                else "it is empty"
            )
            raise ItemNotFoundError(f"like: there is no example to go by: {lack}")
        self.check_reply(self._most_hits(asked), bool(notes.with_attributes))
        found = recommend(
            self.segments, request, visit=self.visit, check=check, before_round=before_round
        )
        return self._describe(found, notes)

    def results(self, queries: Iterable[Asked], check: Callable[[], None]) -> list[dict[str, Any]]:
        """The engine reads the requests a piece at a time, so their arrays are never all held."""
        all_notes: list[_Notes] = []

        def requests() -> Iterator[Request]:
            hits, with_attributes = 0, False
            try:
                for asked in queries:
                    check()
                    request, notes = self._request(asked)
                    hits += self._most_hits(asked)
                    with_attributes |= bool(notes.with_attributes)
                    self.check_reply(hits, with_attributes)
                    all_notes.append(notes)
                    yield request
            except (ProblemError, InvalidInputError) as error:
                raise type(error)(f"queries[{len(all_notes)}].{error}") from None

        found = recommend_batch(
            self.segments, requests(), pool=self.pool, visit=self.visit, check=check
        )
        return list(map(self._describe, found, all_notes))

    def _most_hits(self, asked: Asked) -> int:
        return min(asked.options.ranking.k, self.snapshot.count)

    def _request(self, asked: Asked) -> tuple[Request, _Notes]:
        options = asked.options
        allowed, caps = self._shared.get(options, self._prepare, options)
        like = self._examples.resolve(asked.like, "like")
        excluded, missing, unlike_vectors = like.own_rows, like.missing, None
        if asked.unlike:
            unlike = self._examples.resolve(asked.unlike, "unlike")
            if unlike.weights:
                raise InvalidError("unlike: these examples take no `weight`")
            excluded, missing = excluded + unlike.own_rows, missing + unlike.missing
            unlike_vectors = unlike.vectors
        if asked.exclude:
            check_length(asked.exclude, "exclude", self.index.context.settings)
            excluded += (rows_of(self.snapshot, asked.exclude),)
        boost = tuple(options.boost.items())
        request = Request(
            like.vectors,
            options.ranking,
            like.weights or None,
            unlike_vectors,
            self._avoided(asked.avoid) if asked.avoid else None,
            asked.within,
            np.concatenate(excluded) if excluded else None,
            allowed,
            self._boosts.get(boost, boosts_of, self.snapshot, options.boost) if boost else None,
            caps,
        )
        return request, _Notes(like.names, missing, options.with_attributes)

    def _prepare(self, options: Options) -> tuple[Mask | None, list[Cap]]:
        """Check the limits, note any warnings, and give the mask and the caps."""
        snapshot, ranking, most = self.snapshot, options.ranking, self.index.context.settings.max_k
        if ranking.wanted > most:
            subject = "k:" if ranking.k > most else "offset: with `k`,"
            raise InvalidError(f"{subject} expected at most {most}")
        if ranking.pool_size > (most_pool := _MOST_POOL_TO_K * most) and ranking.pool:
            raise InvalidError(f"pool: expected at most {most_pool}")
        warnings = options.selection.warnings(snapshot, *options.boost, *options.caps)
        self._warnings += warnings.get("warnings", ())
        caps = [Cap(AttributeGroups(snapshot, name), n) for name, n in options.caps.items()]
        is_all = options.selection.is_everything and snapshot.count == snapshot.starts[-1]
        return None if is_all else options.selection.mask(snapshot), caps

    def _avoided(self, ids: IdList) -> Floats:
        check_length(ids, "avoid.ids", self.index.context.settings)
        rows = rows_of(self.snapshot, ids)
        self.index.reserve_vectors(len(rows), "`avoid`")
        return self.index.vectors_at(self.snapshot, rows[rows >= 0])

    def _describe(self, found: Recommendation, notes: _Notes) -> dict[str, Any]:
        rows, distances = found.rows.tolist(), found.distances.tolist()
        hits = hits_of(self.snapshot, rows, "distance", distances, notes.with_attributes)
        for hit, score in zip(hits, found.scores.tolist(), strict=True):
            hit["score"] = score
        if found.closest is not None:
            for hit, example in zip(hits, found.closest.tolist(), strict=True):
                hit["because"] = notes.names[example]
        missing = distinct(notes.missing)
        return {"hits": hits, "missing": missing, "index": self.index.name, "exact": found.exact}
