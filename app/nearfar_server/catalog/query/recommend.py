"""Recommendations: from a parsed request to the engine's `Taste`, and from its rows to a result."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import orjson

from nearfar_engine import Cap, InvalidInputError, Ranking, Recommendation
from nearfar_engine.arrays import Doubles, Floats
from nearfar_engine.columns import Terms, path_of
from nearfar_engine.searching import ColumnGroups, Deadline, Taste, recommend_group, split_group
from nearfar_server.catalog.attributes.hits import WithAttributes, add_attributes
from nearfar_server.catalog.attributes.names import ANY_USE, BOOST, as_field
from nearfar_server.catalog.attributes.selection import (
    IdList,
    Selection,
    check_length,
    most_ids_in,
    rows_of,
)
from nearfar_server.catalog.collection.ids import Id, distinct
from nearfar_server.catalog.query.examples import (
    ExampleResolver,
    GivenExamples,
    has_weights,
    most_examples_in,
)
from nearfar_server.catalog.query.index_view import IndexView
from nearfar_server.catalog.resources.index import Index
from nearfar_server.errors import InvalidError, ItemNotFoundError, ProblemError, quoted

_MOST_POOL_TO_K = 5
_BYTES_PER_NAME = 48
_BYTES_BETWEEN_CHECKS = 1 << 20
"""Checking a large reply adds up the memory of all resources, which is too slow for each query."""
_BYTES_AT_ONCE, _GROUPS_AT_ONCE = 32 << 20, 64
"""A batch is read on only until its waiting queries take so much, or fall into so many groups."""


class Options(NamedTuple):
    """What the queries of a group have in common."""

    ranking: Ranking
    selection: Selection
    boost: Mapping[str, float]
    caps: Mapping[str, int]
    with_attributes: WithAttributes


class Personal(NamedTuple):
    """What each query has of its own."""

    like: GivenExamples
    unlike: Sequence[GivenExamples]
    avoid: Sequence[tuple[IdList, float]]
    """Ids, and the distance within which items are left out."""
    exclude: IdList | None
    """The ids to leave out, besides those that the options' selection excludes."""


class BatchQuery(NamedTuple):
    group: Hashable
    """Queries with equal groups have equal options, and are searched together."""
    options: Callable[[], Options]
    personal: Callable[[], Personal]


class _Resolved(NamedTuple):
    """A query with vectors and rows in place of its ids, and the ids that its result names."""

    taste: Taste
    names: list[Id]
    """What `because` calls each example. It is empty unless `combine` is `any`."""
    missing: list[Id]


_Waiting = dict[Hashable, tuple[Options, dict[int, _Resolved]]]
"""For each group, its options and its queries by their positions."""


class Recommender(IndexView):
    """Answers the recommendations of one HTTP request."""

    def __init__(self, index: Index) -> None:
        super().__init__(index)
        self._examples = ExampleResolver(index, self.snapshot)
        self._warnings: list[str] = []

    def warnings(self) -> dict[str, list[str]]:
        """The field that a reply gains if its requests name an attribute that no item has."""
        return as_field(self._warnings) if self._warnings else {}

    def cost_of(self, options: Options, personal: Personal) -> float:
        ranking, ids = options.ranking, most_examples_in(personal.like)
        vectors = ids if ranking.combine == "any" else 1
        for examples in personal.unlike:
            ids += most_examples_in(examples)
        for avoided, _ in personal.avoid:
            ids += most_ids_in(avoided)
        _, selection, boost, _, with_attributes = options
        return self.cost(ranking.widest_query, selection, with_attributes, vectors, ids, len(boost))

    def result(self, options: Options, personal: Personal, deadline: Deadline) -> dict[str, Any]:
        self._check(options)
        query = self._resolve(options.ranking, personal)
        if len(query.taste.examples) == 0:
            lack = f"none of the ids {quoted(query.missing)} exists"
            lack = lack if query.missing else "the stored set is empty or does not exist"
            raise ItemNotFoundError(f"like: there is no usable example: {lack}")
        self.check_reply(*self._reply_size(options, query))
        return self._answer(options, [query], deadline)[0]

    def results(self, queries: Iterable[BatchQuery], deadline: Deadline) -> list[dict[str, Any]]:
        results, waiting = dict[int, dict[str, Any]](), _Waiting()
        hits = size = checked = held = 0
        for position, (group, options_of, personal_of) in enumerate(queries):
            deadline.check()
            try:
                if group not in waiting:
                    waiting[group] = self._check(options_of()), {}
                options, members = waiting[group]
                members[position] = query = self._resolve(options.ranking, personal_of())
            except (ProblemError, InvalidInputError) as error:
                raise type(error)(f"queries[{position}].{error}") from None
            more_hits, more_bytes = self._reply_size(options, query)
            hits, size, held = hits + more_hits, size + more_bytes, held + query.taste.nbytes
            if size > checked + _BYTES_BETWEEN_CHECKS:
                self.check_reply(hits, checked := size)
            if held > _BYTES_AT_ONCE or len(waiting) > _GROUPS_AT_ONCE:
                results |= self._answer_groups(waiting, deadline)
                waiting, held = {}, 0
        self.check_reply(hits, size)
        results |= self._answer_groups(waiting, deadline)
        return [results[position] for position in range(len(results))]

    def _answer_groups(self, waiting: _Waiting, deadline: Deadline) -> dict[int, dict[str, Any]]:
        def answer(piece: tuple[Hashable, list[int]]) -> Iterable[tuple[int, dict[str, Any]]]:
            (options, members), positions = waiting[piece[0]], piece[1]
            found = self._answer(options, [members[at] for at in positions], deadline)
            return zip(positions, found, strict=True)

        pieces = []
        for group, (_, members) in waiting.items():
            vectors = max(len(query.taste.examples) for query in members.values())
            pieces += [
                (group, some) for some in split_group([*members], vectors, self.pool.threads)
            ]
        return {at: result for some in self.pool.spread(answer, pieces) for at, result in some}

    def _check(self, options: Options) -> Options:
        """Check the limits, and note any warnings."""
        ranking, most = options.ranking, self.index.context.settings.max_k
        self.check_k(ranking.k)
        self.check_method(ranking.plain_query)
        if ranking.band:
            ranking.band.check(self.index.config.metric)
        if ranking.wanted > most:
            raise InvalidError(f"offset: expected `offset` + `k` to be at most {most}")
        if (ranking.pool or 0) > (most_pool := _MOST_POOL_TO_K * most):
            raise InvalidError(f"pool: expected at most {most_pool}")
        uses = [(name, BOOST) for name in options.boost] if options.boost else []
        uses += [(name, ANY_USE) for name in options.caps] if options.caps else []
        self._warnings += options.selection.check(self.snapshot, *uses).get("warnings", ())
        return options

    def _resolve(self, ranking: Ranking, personal: Personal) -> _Resolved:
        if ranking.combine == "any" and has_weights(personal.like):
            raise InvalidError(
                'like: weights apply to the mean, not to "combine": "any"; leave out `weight` and '
                "`half_life`"
            )
        like = self._examples.resolve(personal.like, "like")
        excluded, missing, disliked = like.own_rows, like.missing, []
        for examples in personal.unlike:
            if has_weights(examples):
                raise InvalidError("unlike: these examples take no `weight` or `half_life`")
            unlike = self._examples.resolve(examples, "unlike")
            excluded, missing = excluded + unlike.own_rows, missing + unlike.missing
            disliked.append(unlike.vectors)
        if personal.exclude:
            check_length(personal.exclude, "exclude", self.index.context.settings)
            excluded += (rows_of(self.snapshot, personal.exclude),)
        taste = Taste.of(
            self.index.config.metric,
            ranking,
            like.vectors,
            like.mean_weights(),
            np.concatenate(excluded) if excluded else None,
            np.concatenate(disliked) if disliked else None,
            self._avoided(personal.avoid) if personal.avoid else None,
        )
        names = like.names if ranking.combine == "any" else []
        return _Resolved(taste, names, distinct(missing) if missing else [])

    def _avoided(self, avoid: Sequence[tuple[IdList, float]]) -> tuple[Floats, Doubles]:
        """The vectors, and the distance for each."""
        for ids, _ in avoid:
            check_length(ids, "avoid.ids", self.index.context.settings)
        found = [rows_of(self.snapshot, ids) for ids, _ in avoid]
        rows, radii = np.concatenate(found), np.repeat([r for _, r in avoid], [*map(len, found)])
        self.index.reserve_vectors(len(rows), "`avoid`")
        return self.index.vectors_at(self.snapshot, rows[rows >= 0]), radii[rows >= 0]

    def _reply_size(self, options: Options, query: _Resolved) -> tuple[int, int]:
        """The most hits that a result can have, and about how many bytes it takes."""
        hits, (_, names, missing) = min(options.ranking.k, self.snapshot.count), query
        size = hits * self.bytes_per_hit(options.with_attributes)
        size += (len(names) + len(missing)) * _BYTES_PER_NAME
        return hits, size + (len(orjson.dumps(missing)) if missing else 0)

    def _answer(
        self, options: Options, queries: list[_Resolved], deadline: Deadline
    ) -> list[dict[str, Any]]:
        ranking, selection, boost, limits, with_attributes = options
        terms = Terms.of(orjson.dumps([*boost]), [*boost.values()]) if boost else None
        caps = [Cap(ColumnGroups(path_of(orjson.dumps(name))), n) for name, n in limits.items()]
        tastes = [query.taste for query in queries]
        found = recommend_group(self.scope(selection, terms), ranking, caps, tastes, deadline)
        return list(map(self._describe, found, queries, repeat(with_attributes)))

    def _describe(
        self, found: Recommendation, query: _Resolved, with_attributes: WithAttributes
    ) -> dict[str, Any]:
        rows, (_, distances, scores, closest, exact) = found.rows.tolist(), found
        columns = zip(self.snapshot.ids_at(rows), distances.tolist(), scores.tolist(), strict=True)
        hits = [{"id": item, "distance": d, "score": score} for item, d, score in columns]
        if with_attributes is not False:
            add_attributes(hits, self.snapshot, rows, with_attributes)
        if closest is not None:
            for hit, example in zip(hits, closest.tolist(), strict=True):
                hit["because"] = query.names[example]
        return {"hits": hits, "missing": query.missing, "index": self.index.name, "exact": exact}
