"""Turning parsed requests into the engine's, and its answers into results."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import orjson

from nearfar_engine import (
    Cap,
    InvalidInputError,
    Recommendation,
    Request,
    recommend,
    recommend_batch,
)
from nearfar_engine.arrays import Doubles, Floats, Mask
from nearfar_server.catalog.attributes.hits import WithAttributes, hits_of
from nearfar_server.catalog.attributes.names import ANY_USE, BOOST, as_field
from nearfar_server.catalog.attributes.ranking import AttributeGroups, boosts_of
from nearfar_server.catalog.attributes.selection import IdList, check_length, rows_of
from nearfar_server.catalog.collection.ids import Id, distinct
from nearfar_server.catalog.recommending.examples import ExampleResolver, has_weights
from nearfar_server.catalog.recommending.fifo_cache import FifoCache
from nearfar_server.catalog.recommending.requests import Options, ParsedRequest
from nearfar_server.catalog.resources.index import Index
from nearfar_server.catalog.views import IndexView
from nearfar_server.errors import InvalidError, ItemNotFoundError, ProblemError, quoted

_MASKS_KEPT, _BOOSTS_KEPT = 32, 4
"""For later queries of a batch to share."""
_MOST_POOL_TO_K = 5
_BYTES_PER_NAME = 48
_BYTES_BETWEEN_CHECKS = 1 << 20
"""Checking a large reply adds up the memory of all resources, which is too slow for each query."""


class _ReplyContext(NamedTuple):
    """What a result needs to know of its request."""

    names: list[Id]
    """For `because`, and so only under `any`."""
    missing: list[Id]
    with_attributes: WithAttributes


class Recommender(IndexView):
    """For one HTTP request. `check` is called between steps, and raises to cancel the rest."""

    def __init__(self, index: Index) -> None:
        super().__init__(index)
        self._examples, self._warnings = ExampleResolver(index, self.snapshot), list[str]()
        self._prepared = FifoCache[Options, tuple[Mask | None, list[Cap]]](_MASKS_KEPT)
        self._boosts = FifoCache[tuple[Any, ...], Doubles](_BOOSTS_KEPT)

    def warnings(self) -> dict[str, list[str]]:
        """The field that a reply gains if its requests name an attribute that no item has."""
        return as_field(self._warnings)

    def result(
        self, parsed: ParsedRequest, check: Callable[[], None], before_round: Callable[[], None]
    ) -> dict[str, Any]:
        """`before_round` is called before each round of candidates but the first."""
        request, context = self._request(parsed)
        if np.size(request.like) == 0:
            lack = f"none of the ids {quoted(context.missing)} exists"
            lack = lack if context.missing else "the stored set is empty or does not exist"
            raise ItemNotFoundError(f"like: there is no usable example: {lack}")
        self.check_reply(*self._reply_size(request, context))
        found = recommend(
            self.segments, request, visit=self.visit, check=check, before_round=before_round
        )
        return self._describe(found, context)

    def results(
        self, queries: Iterable[ParsedRequest], check: Callable[[], None]
    ) -> list[dict[str, Any]]:
        """The engine reads the requests a piece at a time, so their arrays are never all held."""
        contexts: list[_ReplyContext] = []

        def requests() -> Iterator[Request]:
            hits = size = checked = 0
            for request, context in _naming_the_query(map(self._request, queries)):
                check()
                more_hits, more_bytes = self._reply_size(request, context)
                hits, size = hits + more_hits, size + more_bytes
                if size > checked + _BYTES_BETWEEN_CHECKS:
                    self.check_reply(hits, checked := size)
                contexts.append(context)
                yield request
            self.check_reply(hits, size)

        found = recommend_batch(
            self.segments, requests(), pool=self.pool, visit=self.visit, check=check
        )
        return list(map(self._describe, found, contexts))

    def _reply_size(self, request: Request, context: _ReplyContext) -> tuple[int, int]:
        """The most hits that a result can have, and about how many bytes it takes."""
        hits, (names, missing, with_attributes) = (
            min(request.ranking.k, self.snapshot.count),
            context,
        )
        size = (
            hits * self.bytes_per_hit(with_attributes)
            + (len(names) + len(missing)) * _BYTES_PER_NAME
        )
        return hits, size + (len(orjson.dumps(missing)) if missing else 0)

    def _request(self, parsed: ParsedRequest) -> tuple[Request, _ReplyContext]:
        options, is_any = parsed.options, parsed.options.ranking.combine == "any"
        allowed, caps = self._prepared.get(options, self._prepare, options)
        if is_any and has_weights(parsed.like):
            raise InvalidError(
                'like: weights apply to the mean, not to "combine": "any"; leave them out'
            )
        like = self._examples.resolve(parsed.like, "like")
        excluded, missing, disliked = like.own_rows, like.missing, []
        for examples in parsed.unlike:
            if has_weights(examples):
                raise InvalidError("unlike: these examples take no `weight`")
            unlike = self._examples.resolve(examples, "unlike")
            excluded, missing = excluded + unlike.own_rows, missing + unlike.missing
            disliked.append(unlike.vectors)
        avoided, within = self._avoided(parsed.avoid) if parsed.avoid else (None, 0.0)
        if parsed.exclude:
            check_length(parsed.exclude, "exclude", self.index.context.settings)
            excluded += (rows_of(self.snapshot, parsed.exclude),)
        request = Request(
            like=like.vectors,
            ranking=options.ranking,
            weights=like.weights or None,
            unlike=np.concatenate(disliked) if disliked else None,
            avoid=avoided,
            within=within,
            exclude=np.concatenate(excluded) if excluded else None,
            allowed=allowed,
            boosts=self._boosts_for(options) if options.boost else None,
            caps=caps,
        )
        names = like.names if is_any else []
        return request, _ReplyContext(names, distinct(missing), options.with_attributes)

    def _prepare(self, options: Options) -> tuple[Mask | None, list[Cap]]:
        """Check the limits, note any warnings, and give the mask and the caps."""
        snapshot, ranking, most = self.snapshot, options.ranking, self.index.context.settings.max_k
        self.check_k(ranking.k)
        self.check_method(ranking.plain_query)
        if ranking.wanted > most:
            raise InvalidError(f"offset: expected `offset` + `k` to be at most {most}")
        if (ranking.pool or 0) > (most_pool := _MOST_POOL_TO_K * most):
            raise InvalidError(f"pool: expected at most {most_pool}")
        uses = *zip(options.boost, repeat(BOOST)), *zip(options.caps, repeat(ANY_USE))
        self._warnings += options.selection.check(snapshot, *uses).get("warnings", ())
        caps = [Cap(AttributeGroups(snapshot, name), n) for name, n in options.caps.items()]
        is_all = options.selection.is_everything and snapshot.count == snapshot.starts[-1]
        return None if is_all else options.selection.mask(snapshot), caps

    def _boosts_for(self, options: Options) -> Doubles:
        key = tuple(options.boost.items())
        return self._boosts.get(key, boosts_of, self.snapshot, options.boost)

    def _avoided(self, avoid: Sequence[tuple[IdList, float]]) -> tuple[Floats, Doubles]:
        """The vectors, and the distance for each."""
        for ids, _ in avoid:
            check_length(ids, "avoid.ids", self.index.context.settings)
        found = [rows_of(self.snapshot, ids) for ids, _ in avoid]
        rows, radii = np.concatenate(found), np.repeat([r for _, r in avoid], [*map(len, found)])
        self.index.reserve_vectors(len(rows), "`avoid`")
        return self.index.vectors_at(self.snapshot, rows[rows >= 0]), radii[rows >= 0]

    def _describe(self, found: Recommendation, context: _ReplyContext) -> dict[str, Any]:
        (names, missing, with_attributes), rows = context, found.rows.tolist()
        hits = hits_of(self.snapshot, rows, "distance", found.distances.tolist(), with_attributes)
        for hit, score in zip(hits, found.scores.tolist(), strict=True):
            hit["score"] = score
        if found.closest is not None:
            for hit, example in zip(hits, found.closest.tolist(), strict=True):
                hit["because"] = names[example]
        return {"hits": hits, "missing": missing, "index": self.index.name, "exact": found.exact}


def _naming_the_query(queries: Iterator[Any]) -> Iterator[Any]:
    """Yield the queries. An error in making one is prefixed with its place, as in `queries[3]`."""
    position = 0
    try:
        for query in queries:
            yield query
            position += 1
    except (ProblemError, InvalidInputError) as error:
        raise type(error)(f"queries[{position}].{error}") from None
