"""Recommendations: from a parsed request to the engine's `Taste`, and from its rows to a result."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import orjson

from nearfar_engine import Cap, InvalidInputError, Ranking, Recommendation
from nearfar_engine.arrays import Doubles, Floats
from nearfar_engine.columns import Terms, path_of
from nearfar_engine.searching import ColumnGroups, Deadline, Taste, recommend_group, split_group
from nearfar_server.catalog.attributes.hits import WithAttributes, add_attributes, ids_of_hits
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
from nearfar_server.catalog.resources.sets.tokens import BYTES_PER_TOKEN
from nearfar_server.catalog.results import Results
from nearfar_server.errors import InvalidError, ItemNotFoundError, ProblemError, quoted
from nearfar_server.memory import Reservation, reserve, temporarily

_MOST_POOL_TO_K = 5
_BYTES_PER_QUERY, _COPIES_OF_AN_EXAMPLE = 1000, 4
_GROUPS_AT_ONCE = 64
"""A batch is read on only until its waiting queries take much memory, or have so many groups."""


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

    @property
    def nbytes(self) -> int:
        ids = len(self.names) + len(self.missing)
        return _BYTES_PER_QUERY + self.taste.nbytes + BYTES_PER_TOKEN * ids


_Waiting = dict[Hashable, tuple[Options, dict[int, _Resolved]]]
"""For each group, its options and its queries by their positions."""


class Recommender(IndexView):
    """Answers the recommendations of one HTTP request."""

    def __init__(self, index: Index) -> None:
        super().__init__(index)
        self._examples = ExampleResolver(index, self.snapshot)
        self._warnings: list[str] = []
        self._hits = 0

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
        return self.cost(ranking.widest_query, options.selection, vectors, ids, len(options.boost))

    def result(self, options: Options, personal: Personal, deadline: Deadline) -> Results:
        self._check(options)
        query = self._resolve(options.ranking, personal)
        if len(query.taste.examples) == 0:
            lack = f"none of the ids {quoted(query.missing)} exists"
            lack = lack if query.missing else "the stored set is empty or does not exist"
            raise ItemNotFoundError(f"like: there is no usable example: {lack}")
        self.check_hits(min(options.ranking.k, self.snapshot.count))
        self._answer(options, {0: query}, results := Results(1), deadline)
        return results

    def results(self, queries: Iterable[BatchQuery], count: int, deadline: Deadline) -> Results:
        results, numbered = Results(count), enumerate(queries)
        while True:
            with temporarily() as reservation:
                if not (waiting := self._read_on(numbered, reservation, deadline)):
                    return results
                self._answer_groups(waiting, results, deadline)
                del waiting

    def _read_on(
        self, queries: Iterator[tuple[int, BatchQuery]], held: Reservation, deadline: Deadline
    ) -> _Waiting:
        """The next queries of a batch, ready to be searched."""
        waiting, full = _Waiting(), held.claim.size + held.accountant.piece
        for position, (group, options_of, personal_of) in queries:
            deadline.check()
            try:
                if group not in waiting:
                    waiting[group] = self._check(options_of()), {}
                options, members = waiting[group]
                with temporarily():
                    members[position] = query = self._resolve(options.ranking, personal_of())
            except (ProblemError, InvalidInputError) as error:
                raise type(error)(f"queries[{position}].{error}") from None
            held.add(query.nbytes, "this batch")
            self._hits += min(options.ranking.k, self.snapshot.count)
            self.check_hits(self._hits)
            if held.claim.size > full or len(waiting) > _GROUPS_AT_ONCE:
                break
        return waiting

    def _answer_groups(self, waiting: _Waiting, results: Results, deadline: Deadline) -> None:
        def answer(piece: tuple[Hashable, list[int]]) -> None:
            (options, members), positions = waiting[piece[0]], piece[1]
            with temporarily():
                self._answer(options, {at: members[at] for at in positions}, results, deadline)

        pieces = []
        for group, (options, members) in waiting.items():
            vectors = max(len(query.taste.examples) for query in members.values())
            split = split_group([*members], options.ranking, vectors, self.pool.threads)
            pieces += [(group, some) for some in split]
        self.pool.spread(answer, pieces)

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
        return self.index.vectors_at(self.snapshot, rows[rows >= 0], "`avoid`"), radii[rows >= 0]

    def _answer(
        self, options: Options, queries: dict[int, _Resolved], results: Results, deadline: Deadline
    ) -> None:
        """`queries` are keyed by their positions in `results`."""
        ranking, selection, boost, limits, with_attributes = options
        terms = Terms.of(orjson.dumps([*boost]), [*boost.values()]) if boost else None
        caps = [Cap(ColumnGroups(path_of(orjson.dumps(name))), n) for name, n in limits.items()]
        tastes = [query.taste for query in queries.values()]
        reserve(self._bytes_to_search(ranking, tastes, bool(boost)), "this search")
        found = recommend_group(self.scope(selection, terms), ranking, caps, tastes, deadline)
        for (position, query), own in zip(queries.items(), found, strict=True):
            results.add(position, self._describe, own, query, with_attributes)

    def _bytes_to_search(self, ranking: Ranking, tastes: list[Taste], has_boosts: bool) -> int:
        """The heaps, the examples as the scan holds them, and the vectors of one query's hits."""
        candidates = 2 * max(ranking.wanted, ranking.pool_size)
        vectors = _COPIES_OF_AN_EXAMPLE * sum(len(taste.examples) for taste in tastes)
        if has_boosts or ranking.combine == "any" or ranking.compares_hits:
            vectors += 2 * min(candidates, self.snapshot.count)
        return len(tastes) * self.bytes_of_heap(candidates) + 4 * self.index.dim * vectors

    def _describe(
        self, found: Recommendation, query: _Resolved, with_attributes: WithAttributes
    ) -> dict[str, Any]:
        rows, distances, scores, closest, exact = found
        ids = ids_of_hits(self.snapshot, rows.tolist())
        columns = zip(ids, distances.tolist(), scores.tolist(), strict=True)
        hits = [{"id": item, "distance": d, "score": score} for item, d, score in columns]
        if with_attributes is not False:
            add_attributes(hits, self.snapshot, rows.tolist(), with_attributes)
        if closest is not None:
            for hit, example in zip(hits, closest.tolist(), strict=True):
                hit["because"] = query.names[example]
        return {"hits": hits, "missing": query.missing, "index": self.index.name, "exact": exact}
