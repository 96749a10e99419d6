"""Recommendations: the best rows for some examples, under rules.

Candidates come in *rounds*. The first goes by score alone, is shared by a group of requests, and is
nearly always enough. Each later one starts after the last candidate, applies the distance rules
within its search, and leaves out the groups whose caps are full. So its best row is always a hit,
however many rows it has to skip.

An approximate round may have missed better rows, so the next one searches again, among the rows
that have not been candidates. No such round depends on `offset`, and so pages never overlap.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Doubles, Floats, Longs, size_of
from nearfar_engine.errors import InvalidInputError
from nearfar_engine.kernels.deadline import Deadline
from nearfar_engine.kernels.topk import NO_ROWS, TopK, new_topk
from nearfar_engine.scoring.metrics import METRICS, Metric, between_items, closest_examples
from nearfar_engine.scoring.query import Query
from nearfar_engine.scoring.rerank import Examples
from nearfar_engine.scoring.rules import NO_BALLS, NO_RULES, NO_VECTORS, DistanceRules
from nearfar_engine.searching.driver import SWEEP_GROUP, Group, find_best
from nearfar_engine.selection.caps import Cap
from nearfar_engine.selection.greedy import GreedySelection, KeyedRows
from nearfar_engine.selection.ranking import Ranking
from nearfar_engine.sources.scope import Scope
from nearfar_engine.task import split_batch

_SPARE_CANDIDATES = 8
_MOST_EXTRA = 1024
"""A round grows by the number of rows that the distance rules have refused so far, up to this."""
_WIDENING, _MAX_K_BEFORE_EXACT = 4, 1024
_VECTORS_AT_ONCE = 4096
"""About the most examples in a group, since a scan holds a number for each example and cell."""
_CANDIDATES_AT_ONCE = 1 << 16
"""About the most that the requests of a group want together, since each has a heap of its own."""
_NO_HITS = KeyedRows(NO_ROWS, np.zeros(0), True)


class Taste(NamedTuple):
    """What one request of a group has of its own. Its arrays have been checked."""

    examples: Floats
    """A row's distance is to the closest of these. With none, there are no hits."""
    excluded: Longs
    """The rows to leave out, sorted."""
    rules: DistanceRules

    @classmethod
    def of(
        cls,
        metric: Metric,
        ranking: Ranking,
        like: Floats,
        weights: Doubles | None = None,
        excluded: Longs | None = None,
        unlike: Floats | None = None,
        avoided: tuple[Floats, Doubles] | None = None,
    ) -> "Taste":
        """`avoided` has vectors, and the distance within which rows are left out around each."""
        is_mean = ranking.combine == "mean" and len(like) > 1
        rules = NO_RULES
        if unlike is not None or avoided or ranking.compares_hits:
            unlike = NO_VECTORS if unlike is None else unlike
            between, hint = between_items(METRICS.index(metric)), np.zeros(1, np.int64)
            rules = DistanceRules(between, like, unlike, *(avoided or NO_BALLS), hint)
        examples = _mean(like, weights, metric) if is_mean else like
        return cls(examples, NO_ROWS if excluded is None else np.sort(excluded), rules)

    @property
    def nbytes(self) -> int:
        return size_of(self[:2] if self.rules is NO_RULES else self)


class Recommendation(NamedTuple):
    """The hits of one request, in order."""

    rows: Longs
    distances: Doubles
    scores: Doubles
    closest: Longs | None
    """With `any`, the position in `like` of each hit's closest example."""
    exact: bool


def split_group(
    positions: list[int], ranking: Ranking, vectors: int, threads: int
) -> list[list[int]]:
    """Pieces for `recommend_group`, of requests that have up to so many vectors each."""
    by_heaps = _CANDIDATES_AT_ONCE // max(ranking.wanted, ranking.pool_size)
    most = max(min(SWEEP_GROUP, _VECTORS_AT_ONCE // max(vectors, 1), by_heaps), 1)
    return [positions[some] for some in split_batch(len(positions), most, threads)]


def recommend_group(
    scope: Scope, ranking: Ranking, caps: Sequence[Cap], tastes: Sequence[Taste], deadline: Deadline
) -> list[Recommendation]:
    """Answer requests that differ only in their tastes, on the calling thread."""
    alike: dict[tuple[bool, bool], list[int]] = defaultdict(list)
    for at, taste in enumerate(tastes):
        if len(taste.examples):
            alike[len(taste.examples) > 1, bool(caps) or taste.rules is not NO_RULES].append(at)
    hits = [_NO_HITS] * len(tastes)
    for (has_several, has_rules), positions in alike.items():
        options = _first_round(ranking, scope.has_boosts, bool(caps), has_several, has_rules)
        topk = find_best(
            scope, _group_of(scope, [tastes[at] for at in positions], options, deadline)
        )
        for at, found in zip(positions, _keyed_rows(topk), strict=True):
            is_short = not found.exact and len(found.rows) < options.k
            if has_rules or is_short or ranking.continues_a_page:
                found = _select(scope, ranking, caps, tastes[at], options, found, deadline)
            hits[at] = found
    return [_describe(scope, ranking, *pair, deadline) for pair in zip(tastes, hits, strict=True)]


@lru_cache
def _first_round(
    ranking: Ranking, has_boosts: bool, has_caps: bool, has_several: bool, has_rules: bool
) -> Query:
    method, recall, candidates = ranking.method, ranking.recall, ranking.candidates
    # A missed row could change which later rows these options pick, and so cost other hits.
    if has_caps or ranking.compares_hits or (ranking.offset and not ranking.continues_a_page):
        recall = 1.0
    # A named method knows only the distance to one vector. The best rows for several examples, or
    # under boosts, are still among those near to one; but not the furthest, or those in a band.
    is_by_nearness = ranking.order == "nearest" and not ranking.band
    if ranking.plain_query.has_named_method and (has_several or has_boosts) and not is_by_nearness:
        method, candidates = "exact", None
    # An approximate search starts alike for every page, so that a page knows the earlier ones.
    count = max(ranking.k if ranking.continues_a_page else ranking.wanted, ranking.pool_size)
    count = _candidates_for(count) if has_rules else count
    count += 2 * ranking.k * has_caps  # The best rows are alike, and so often share a group.
    return Query(ranking.order, count, method, recall, candidates, ranking.band)


def _candidates_for(hits: int) -> int:
    """How many candidates are enough that rules and caps seldom need another round."""
    return 2 * hits + _SPARE_CANDIDATES


def _group_of(scope: Scope, tastes: Sequence[Taste], options: Query, deadline: Deadline) -> Group:
    vectors, starts = _joined([taste.examples for taste in tastes])
    examples = Examples(vectors, np.array(starts) if len(vectors) > len(tastes) else NO_ROWS)
    skipped, starts = _joined([taste.excluded for taste in tastes])
    k = min(options.k, scope.rows + 1)  # One more than there are shows that none is left.
    return Group(options, examples, new_topk(len(tastes), k, skipped, starts), deadline)


def _joined(runs: list[Array]) -> tuple[Array, list[int]]:
    """The runs as one array, and their offsets in it."""
    return runs[0] if len(runs) == 1 else np.concatenate(runs), [0, *accumulate(map(len, runs))]


def _keyed_rows(topk: TopK) -> list[KeyedRows]:
    counts, exact = topk.states["count"].tolist(), topk.states["exact"].tolist()
    return [
        KeyedRows(topk.rows[at, :count], topk.keys[at, :count], exact[at])
        for at, count in enumerate(counts)
    ]


def _select(
    scope: Scope,
    ranking: Ranking,
    caps: Sequence[Cap],
    taste: Taste,
    options: Query,
    found: KeyedRows,
    deadline: Deadline,
) -> KeyedRows:
    """Go through the first round's candidates, and through as many more rounds as it takes."""
    selection, is_exact = GreedySelection(scope, ranking, caps, taste.rules, deadline), found.exact
    selection.offer(found)
    while selection.lacking and not (found.exact and len(found.rows) < options.k):
        if found.exact:
            count = _candidates_for(max(selection.lacking, ranking.pool_size))
            count += min(selection.refused, _MOST_EXTRA)
            options = Query(ranking.order, count, "exact", band=ranking.band)
            after = found.keys.item(-1), found.rows.item(-1)
            group = _group_of(scope, [taste], options, deadline)
            group = group._replace(rules=selection.rules, after=after)
            topk = find_best(selection.caps.without_full_groups(scope), group)
        else:
            taste = taste._replace(excluded=np.union1d(taste.excluded, found.rows))
            options = _widened(options)
            topk = find_best(scope, _group_of(scope, [taste], options, deadline))
        selection.offer(found := _keyed_rows(topk)[0])
    return selection.hits(is_exact)


def _widened(options: Query) -> Query:
    """A named method is asked for more rows each time. In the end the search is exact, since
    nothing else can tell that no more rows qualify."""
    if options.has_named_method and options.k * _WIDENING <= _MAX_K_BEFORE_EXACT:
        return replace(options, k=options.k * _WIDENING)
    return options.made_exact()


def _describe(
    scope: Scope, ranking: Ranking, taste: Taste, hits: KeyedRows, deadline: Deadline
) -> Recommendation:
    rows, keys, exact = hits
    if ranking.offset:
        rows, keys = rows[ranking.offset :], keys[ranking.offset :]
    scores = 0.0 - keys  # Unlike negation, this never gives −0.0.
    if ranking.combine == "mean" and not scope.has_boosts:  # A key is then sign · distance.
        distances = keys if ranking.order == "nearest" else scores
        return Recommendation(rows, distances, scores, None, exact)
    metric, vectors = METRICS.index(scope.metric), scope.vectors_at(rows)
    closest, distances = closest_examples(metric, taste.examples, vectors, deadline.moment)
    deadline.check()
    return Recommendation(
        rows, distances, scores, closest if ranking.combine == "any" else None, exact
    )


def _mean(examples: Floats, weights: Doubles | None, metric: Metric) -> Floats:
    """The mean, as a matrix of one row. It is summed in float64, and rounded like any query."""
    points, shares = examples.astype(np.float64), np.ones(len(examples))
    if weights is not None:
        # Scaled so that their sum cannot overflow, by a power of two so that nothing is rounded.
        shares = np.ldexp(weights, -math.frexp(weights.max())[1])
    if metric == "cosine":
        points /= np.sqrt(np.einsum("ij,ij->i", points, points))[:, None]
    mean: Floats = (np.einsum("i,ij->j", shares, points) / shares.sum()).astype(np.float32)[None]
    if metric == "cosine" and not mean.any():
        raise InvalidInputError(
            "like: the examples cancel out, so their mean has no cosine distance; "
            'use "combine": "any"'
        )
    return mean
